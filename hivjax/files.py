"""Writing outputs so that a full disk, a kill or a file that is open in Excel leaves the earlier ones whole."""

import contextlib
import hashlib
import itertools
import json
import re
import sys
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path

import xarray as xr

from hivjax.xlsx import WORKBOOK, is_ours
from imisjax.toolkit import write_together

# A netCDF file of ours ends with this label and the SHA-256 of all that comes before it. HDF5 records where its own
# data end, so other programs read the file as usual. A file that one of them has saved again has no such ending.
_SEAL = b"\nhivjax sha256 "
_SEAL_LENGTH = len(_SEAL) + 64


def write_files(folder: Path, contents: Mapping[str, str | bytes | memoryview]) -> None:
    """Write these files in `folder`, so that all are replaced or none is. A user's own workbook is left as it is."""
    if WORKBOOK in contents and (folder / WORKBOOK).exists() and not is_ours(folder / WORKBOOK):
        contents = {name: x for name, x in contents.items() if name != WORKBOOK}
        warnings.warn(
            f"{folder / WORKBOOK} is yours, or has been saved again, so it is left as it is and may not have this "
            "fit's figures. For those, move it and run `hivjax report`.",
            stacklevel=2,
        )
    write_together({folder / name: x.encode() if isinstance(x, str) else x for name, x in contents.items()})


def unused_name(base: str, taken: Iterable[str]) -> str:
    """A name for a folder: `base`, with a number if that is taken. Case is ignored, as some disks ignore it."""
    taken = {name.casefold() for name in taken}
    names = (f"{base}-{copy}" if copy > 1 else base for copy in itertools.count(1))
    return next(name for name in names if name.casefold() not in taken)


def safe_name(text: str) -> str:
    """Users' text as the name of one folder, on any system."""
    return re.sub(r"[^\w.-]+", "-", text).strip("-.")[:60] or "unnamed"


def json_text(summary: Mapping[str, object]) -> str:
    return json.dumps(summary, indent=2, allow_nan=False) + "\n"


def netcdf(data: xr.DataTree) -> bytes:
    """The bytes of a netCDF file of `data`, with its checksum.

    It is made in memory, because HDF5 does not fail cleanly on a full disk.
    """
    compressed = {
        f"/{name}": {key: {"zlib": True, "complevel": 1} for key, x in group.data_vars.items() if x.dtype.kind == "f"}
        for name, group in data.children.items()
    }
    # Beside a Dask client or in a worker, xarray would ask the cluster for a lock on this memory, and fail.
    with sys.modules["dask"].config.set(scheduler="sync") if "dask" in sys.modules else contextlib.nullcontext():
        content = data.to_netcdf(engine="h5netcdf", encoding=compressed)
    return b"".join([content, _SEAL, hashlib.sha256(content).hexdigest().encode()])


def read_netcdf(path: Path) -> xr.DataTree:
    """Read a netCDF file. Raises ValueError if it has a checksum and does not match it, before HDF5 sees any of it."""
    content = path.read_bytes()
    body, ending = memoryview(content)[:-_SEAL_LENGTH], content[-_SEAL_LENGTH:]
    if _SEAL in ending and hashlib.sha256(body).hexdigest().encode() != ending.removeprefix(_SEAL):
        raise ValueError("the checksum does not match")
    return xr.load_datatree(path, engine="h5netcdf")
