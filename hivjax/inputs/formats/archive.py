"""Zip archives, which both workbooks and PJNZ files are, unpacked within a limit."""

import io
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path

from hivjax.errors import InputError
from hivjax.inputs.reading.limits import LARGEST_UNPACKED

_MOST_MEMBERS = 10_000
_NAME_IS_UTF8 = 0x800  # among a member's flags
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, OverflowError, NotImplementedError)


class _Copy(zipfile.ZipInfo):
    """The entry of a member that is copied. Its name keeps its bytes, whatever code page they were meant in."""

    def __init__(self, original: zipfile.ZipInfo) -> None:
        super().__init__(original.filename, original.date_time)
        for field in ("compress_type", "comment", "extra", "create_system", "internal_attr", "external_attr"):
            setattr(self, field, getattr(original, field))
        self._name_flag = original.flag_bits & _NAME_IS_UTF8
        self._name = original.orig_filename.encode("utf-8" if self._name_flag else "cp437")

    def _encodeFilenameFlags(self) -> tuple[bytes, int]:  # zipfile's own would turn any accent into UTF-8
        return self._name, self.flag_bits & ~_NAME_IS_UTF8 | self._name_flag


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
        return self._read(self._zip.getinfo(name))

    def with_members(self, changed: Mapping[str, bytes]) -> bytes:
        """The bytes of a copy in which these members have other contents. Names, dates and order are all kept."""
        content, original = io.BytesIO(), Archive(self.path, self.content)  # with all of its allowance to unpack
        with zipfile.ZipFile(content, "w") as copy:
            copy.comment = self._zip.comment
            for member in original._zip.infolist():
                kept = changed[member.filename] if member.filename in changed else original._read(member)
                copy.writestr(_Copy(member), kept)
        return content.getvalue()

    def _read(self, member: zipfile.ZipInfo) -> bytes:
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
