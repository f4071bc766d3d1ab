"""Writing outputs so that a full disk, a kill or a file that is open in Excel leaves the earlier ones whole."""

import contextlib
import json
import re
import sys
from collections.abc import Mapping
from pathlib import Path

import xarray as xr

from imisjax.storage import write_together


def write_files(folder: Path, contents: Mapping[str, str | bytes | memoryview]) -> None:
    """All are replaced, or none."""
    write_together({folder / name: x.encode() if isinstance(x, str) else x for name, x in contents.items()})


def safe_name(text: str) -> str:
    """Users' text as the name of one folder, on any system."""
    return re.sub(r"[^\w.-]+", "-", text).strip("-.")[:60] or "unnamed"


def json_text(summary: Mapping[str, object]) -> str:
    return json.dumps(summary, indent=2, allow_nan=False) + "\n"


def netcdf(data: xr.DataTree) -> memoryview:
    """Made in memory, because HDF5 does not fail cleanly on a full disk."""
    compressed = {
        f"/{name}": {key: {"zlib": True, "complevel": 1} for key, x in group.data_vars.items() if x.dtype.kind == "f"}
        for name, group in data.children.items()
    }
    # Beside a Dask client or in a worker, xarray would ask the cluster for a lock on this memory, and fail.
    with sys.modules["dask"].config.set(scheduler="sync") if "dask" in sys.modules else contextlib.nullcontext():
        return data.to_netcdf(engine="h5netcdf", encoding=compressed)
