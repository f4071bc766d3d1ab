"""JAX writes its cache of compiled code in place and never overwrites, so an entry that is cut short stays so."""

import contextlib
import importlib
import json
import re
import sys
import zlib
from pathlib import Path

import jax

from imisjax.runtime.storage import atomic

_ENTRY = re.compile(r"\S+-[0-9a-f]{64}-cache")
_ZSTANDARD = b"\x28\xb5\x2f\xfd"
_KNOWN_WHOLE = ".whole.json"  # so that each entry is unpacked only once


def repair() -> None:
    """Remove damaged entries, which JAX then compiles and stores again. A cache that cannot be changed is left."""
    folder = jax.config.jax_compilation_cache_dir  # pyright: ignore[reportAttributeAccessIssue]
    if not folder or "://" in str(folder):
        return
    record, known, whole = Path(folder) / _KNOWN_WHOLE, {}, {}
    with contextlib.suppress(OSError, ValueError, TypeError):
        known = dict(json.loads(record.read_bytes()))
    for entry in Path(folder).glob("*-cache"):
        with contextlib.suppress(OSError, ImportError):
            status = entry.stat()
            stamp = [status.st_size, status.st_mtime_ns]
            if known.get(entry.name) == stamp or not _ENTRY.fullmatch(entry.name) or _is_whole(entry.read_bytes()):
                whole[entry.name] = stamp
            else:
                entry.unlink()
    if whole != known:
        with contextlib.suppress(OSError), atomic(record) as temporary:
            temporary.write_text(json.dumps(whole), encoding="utf-8")


def _is_whole(content: bytes) -> bool:
    """JAX packs with Zstandard where it can: Python has that from 3.14, and before that it may be installed."""
    zstandard = "compression.zstd" if sys.version_info >= (3, 14) else "zstandard"
    library = importlib.import_module(zstandard) if content.startswith(_ZSTANDARD) else zlib
    try:
        return bool(library.decompress(content))
    except Exception:  # each library has its own error
        return False
