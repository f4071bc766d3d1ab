"""Writing outputs so that a full disk or a kill leaves the earlier ones whole."""

import contextlib
import re
import sys
from collections.abc import Mapping
from pathlib import Path

import xarray as xr

from imisjax.checkpoint import atomic


def write_files(folder: Path, contents: Mapping[str, str | bytes | memoryview]) -> None:
    """None replaces an earlier file until all are whole."""
    with contextlib.ExitStack() as files:
        for name, content in contents.items():
            temporary = files.enter_context(atomic(folder / name))
            folder.mkdir(parents=True, exist_ok=True)
            temporary.write_bytes(content.encode() if isinstance(content, str) else content)


def safe_name(text: str) -> str:
    """Users' text as the name of one folder, on any system."""
    return re.sub(r"[^\w.-]+", "-", text).strip("-.")[:60] or "unnamed"


def netcdf(data: xr.DataTree) -> memoryview:
    """Made in memory, because HDF5 does not fail cleanly on a full disk."""
    compressed = {
        f"/{name}": {key: {"zlib": True, "complevel": 1} for key, x in group.data_vars.items() if x.dtype.kind == "f"}
        for name, group in data.children.items()
    }
    # Beside a Dask client or in a worker, xarray would ask the cluster for a lock on this memory, and fail.
    with sys.modules["dask"].config.set(scheduler="sync") if "dask" in sys.modules else contextlib.nullcontext():
        return data.to_netcdf(engine="h5netcdf", encoding=compressed)
