"""State on disk: written atomically, and without pickle."""

import json
import zipfile
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from imisjax.runtime.storage import StorageError, atomic, require_claim

FORMAT_VERSION = 2


class RunChanged(StorageError):
    """An error raised when a stopped run cannot be resumed, since what it depends on has changed."""


class Checkpoints:
    """Named states of one run, as trees of NamedTuples, arrays and plain values. No folder, no saving."""

    def __init__(
        self, folder: Path | None, kinds: Iterable[type], format_1: Mapping[str, Callable] | None = None
    ) -> None:
        """Keep states of these `kinds` in `folder`.

        `format_1` has, by name, what to make of the fields of those kinds that have changed since.
        """
        self.folder, self._format_1 = folder, format_1 or {}
        self._kinds = {kind.__name__: kind for kind in kinds}

    def require_same(self, name: str, inputs: Mapping[str, Any]) -> None:
        """Record what a run depends on; or, if that is already recorded, refuse to go on with anything else."""
        inputs, saved = json.loads(json.dumps(inputs)), self.load(name)
        if saved is None:
            self.save(name, inputs)
        elif changes := [
            f"{key} (was {saved.get(key)}, now {inputs.get(key)})"
            for key in {**saved, **inputs}
            if saved.get(key) != inputs.get(key)
        ]:
            raise self.changed(changes)

    def changed(self, changes: list[str]) -> RunChanged:
        return RunChanged(
            f"{self.folder} holds a run that cannot be resumed, because this has changed: {'; '.join(changes)}. "
            "Undo the change to resume, or choose another folder, or delete this one to start afresh."
        )

    def clear(self, names: str = "*", but: str = "") -> None:
        """Delete the states whose names match that pattern, `but` for one."""
        for path in self.folder.glob(f"{names}.npz") if self.folder else ():
            if path.stem != but:
                require_claim(path)
                path.unlink()

    def save(self, name: str, state: Any) -> None:
        if self.folder is None:
            return
        arrays: list[np.ndarray] = []

        def encode(node: Any) -> Any:
            if hasattr(node, "_fields"):
                return {
                    "kind": type(node).__name__,
                    "fields": {k: encode(v) for k, v in node._asdict().items()},
                }
            if isinstance(node, dict):
                return {"fields": {key: encode(value) for key, value in node.items()}}
            if isinstance(node, tuple | list):
                return {"tuple" if isinstance(node, tuple) else "list": [encode(item) for item in node]}
            if hasattr(node, "shape"):
                arrays.append(np.asarray(node))
                return {"array": len(arrays) - 1}
            return node

        outline = json.dumps({"format_version": FORMAT_VERSION, "state": encode(state)})
        with atomic(self.folder / f"{name}.npz") as temporary, temporary.open("wb") as file:
            np.savez(file, *arrays, outline=np.array(outline), allow_pickle=False)

    def load(self, name: str) -> Any:
        """The state saved as `name`, or None."""
        if self.folder is None or not (path := self.folder / f"{name}.npz").exists():
            return None

        def decode(node: Any) -> Any:
            if not isinstance(node, dict):
                return node
            if "array" in node:
                return archive[f"arr_{node['array']}"][()]
            if "fields" in node:
                fields = {key: decode(value) for key, value in node["fields"].items()}
                return kinds[node["kind"]](**fields) if "kind" in node else fields
            return tuple(map(decode, node["tuple"])) if "tuple" in node else list(map(decode, node["list"]))

        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                outline = json.loads(str(archive["outline"]))
                if outline["format_version"] <= FORMAT_VERSION:
                    kinds = {**self._kinds, **(self._format_1 if outline["format_version"] == 1 else {})}
                    return decode(outline["state"])
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise StorageError(
                f"The checkpoint {path} is damaged or cut short. Delete the folder {self.folder} and run the same "
                "command again, which starts afresh."
            ) from error
        raise StorageError(f"The checkpoint {path} was written by a newer release. Upgrade to resume it.")
