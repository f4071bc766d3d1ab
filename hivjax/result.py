"""A fit's result, in memory and on disk."""

import contextlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from hivjax.errors import InputError
from imisjax.checkpoint import atomic

FORMAT_VERSION = 1  # of posterior.nc and summary.json
POSTERIOR, SUMMARY, REPORT = "posterior.nc", "summary.json", "report.html"


@dataclass(frozen=True, repr=False)
class Result:
    data: xr.DataTree
    """The ArviZ groups. Its attributes hold the summary and the input files, so it is complete in itself."""

    @property
    def summary(self) -> dict[str, Any]:
        """What summary.json holds."""
        return json.loads(self.data.attrs["summary"])

    @property
    def converged(self) -> bool:
        return self.summary["converged"]

    def __repr__(self) -> str:
        return f"<Result of '{self.summary['title']}': {self.summary['verdict']}>"

    def save(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Write posterior.nc and summary.json. Neither replaces an earlier file until both are whole."""
        folder = Path(folder)
        if (folder / POSTERIOR).exists() and not overwrite:
            raise InputError(f"{folder} already holds a result. Choose another folder, or pass overwrite=True.")
        # Made in memory, because HDF5 does not fail cleanly on a full disk.
        compressed = {
            f"/{name}": {
                key: {"zlib": True, "complevel": 1} for key, x in group.data_vars.items() if x.dtype.kind == "f"
            }
            for name, group in self.data.children.items()
        }
        contents = {
            POSTERIOR: self.data.to_netcdf(engine="h5netcdf", encoding=compressed),
            SUMMARY: (json.dumps(self.summary, indent=2, allow_nan=False) + "\n").encode(),
        }
        with contextlib.ExitStack() as files:
            for name, content in contents.items():
                temporary = files.enter_context(atomic(folder / name))
                folder.mkdir(parents=True, exist_ok=True)
                temporary.write_bytes(content)


def load_result(folder: str | Path) -> Result:
    """The result that `hivjax fit` or `Result.save` left in `folder`."""
    path = Path(folder) if Path(folder).is_file() else Path(folder) / POSTERIOR
    if not path.is_file():
        raise InputError(f"{path}: no such file. Give the folder that `hivjax fit` wrote.")
    try:
        result = Result(xr.load_datatree(path, engine="h5netcdf"))
        version = result.summary["format_version"]
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(
            f"{path}: this file is cut short, damaged, or not a result of hivjax. Restore it from a copy, or fit again."
        ) from error
    if version > FORMAT_VERSION:
        raise InputError(f"{path}: written by a newer hivjax (format {version}). Upgrade hivjax to open it.")
    return result
