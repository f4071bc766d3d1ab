"""Zip archives, which both workbooks and PJNZ files are, unpacked within a limit."""

import io
import zipfile
import zlib
from pathlib import Path

from hivjax.errors import InputError
from hivjax.inputs.reading.limits import LARGEST_UNPACKED

_MOST_MEMBERS = 10_000
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, OverflowError, NotImplementedError)


class Archive:
    def __init__(self, path: Path, content: bytes) -> None:
        self.path, self.content, self._unpacked = path, content, 0
        if content.count(b"PK\x01\x02") > _MOST_MEMBERS:  # counted before zipfile lists them all
            raise InputError(f"{path}: the archive has more than {_MOST_MEMBERS:,} members. Check the path.")
        try:
            self._zip = zipfile.ZipFile(io.BytesIO(content))
        except _DAMAGE as error:
            raise self._damaged() from error
        self.names = list(dict.fromkeys(self._zip.namelist()))

    def read(self, name: str) -> bytes:
        member = self._zip.getinfo(name)
        self._unpacked += member.file_size
        if self._unpacked > LARGEST_UNPACKED:
            raise InputError(
                f"{self.path}: it unpacks to more than {LARGEST_UNPACKED / 1e6:.0f} MB, far more than any real input. "
                "Save the data that you need in a new file."
            )
        if member.flag_bits & 1:
            raise InputError(f"{self.path}: it is protected by a password. Save it without one.")
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):  # others unpack without a bound
            raise InputError(f"{self.path}: it is compressed in an unusual way. Save it again from its own program.")
        try:
            with self._zip.open(member) as file:
                return file.read(member.file_size + 1)  # a member that lies about its size fails its checksum
        except _DAMAGE as error:
            raise self._damaged() from error

    def _damaged(self) -> InputError:
        return InputError(f"{self.path}: the archive is damaged or cut short. Download or save it again.")
