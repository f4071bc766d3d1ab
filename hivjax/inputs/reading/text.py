"""A user's file as text, whichever way it was saved; and as TOML."""

import hashlib
import json
import re
import tomllib
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import chardet

from hivjax.errors import InputError
from hivjax.inputs.reading.limits import LARGEST_FILE
from hivjax.inputs.reading.rules import Rules

FORMAT_VERSION = 1  # of study and priors files
DEEPEST = 20
A_FRAME = "(a data frame"  # in the name of a source that was made from one
# Offered a second code page, chardet misreads Western names among figures: "Thiès" as "Thičs", "Gôh" as "Gфh".
_CODE_PAGE = "cp1252"  # it leaves ASCII as it is, so a wrong guess can change no number
_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", _CODE_PAGE)
# chardet takes a file for binary if it has a terminal's colours, or is short and ends in DOS's Ctrl-Z.
_CONTROLS_AS_SPACES = bytes.maketrans(bytes([*range(1, 9), *range(14, 32)]), b" " * 26)


class Source(NamedTuple):
    """A file, read once: what is hashed and stored with a result is what was fitted."""

    path: Path
    text: str
    code_page_guessed: bool = False
    sheet: str = ""  # of a workbook
    rules: Rules = Rules()

    @property
    def first_row(self) -> int:
        """The number of the first line: 1, as in a spreadsheet. The rows under a data frame's header begin at 0."""
        return -1 if A_FRAME in self.path.name else 1

    @property
    def names(self) -> list[tuple[str, str]]:
        """The names of the sheet and the file, which may state what the figures are."""
        of_sheet = [("sheet's name", self.sheet)] if self.sheet else []
        return [*of_sheet, ("name", "" if A_FRAME in self.path.name else self.path.stem)]

    @property
    def sha256(self) -> str:
        return hashlib.sha256(self.text.encode()).hexdigest()

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the path as text, for a cluster: a WindowsPath cannot be unpickled on Linux, nor the reverse."""
        return _arrived, (self.path.as_posix(), *self[1:])


def _arrived(path: str, *rest: Any) -> Source:
    return Source(Path(path), *rest)


def read(path: str | Path) -> Source:
    path = Path(path).expanduser()
    return decoded(path, read_bytes(path))


def read_bytes(path: Path) -> bytes:
    if not path.is_file() and not path.is_fifo():
        raise InputError(
            f"{path}: {'this is a folder, not a file' if path.is_dir() else 'no such file'}. Check the path."
        )
    try:
        with path.open("rb") as file:
            content = file.read(LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check its permissions.") from error
    if len(content) > LARGEST_FILE:
        raise InputError(
            f"{path}: larger than {LARGEST_FILE / 1e6:.0f} MB, far more than any real input. Check the path."
        )
    return content


def decoded(path: Path, content: bytes) -> Source:
    """The text of a file's bytes, in the encoding that chardet finds, with every line ended by a line feed."""
    found = chardet.detect(
        content.translate(_CONTROLS_AS_SPACES),
        max_bytes=len(content) + 1,  # the only accent may be in the last row
        include_encodings=_ENCODINGS,
        prefer_superset=False,
        compat_names=False,
    )
    encoding = found["encoding"] or "utf-8"
    text = content.decode(encoding, errors="replace")
    if "\0" in text or content.startswith(b"PK\x03\x04"):
        raise InputError(f"{path}: this is not a text file. If it is a spreadsheet, save it as CSV.")
    text = text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")
    return Source(path, text, code_page_guessed=encoding == _CODE_PAGE and not text.isascii())


def plain(name: str) -> str:
    """Return a name without case, accents, spaces or punctuation, so that "Cote d'Ivoire" finds "Côte d’Ivoire"."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", name.casefold()))) or name


def toml(source: Source) -> dict[str, Any]:
    """The file's content, without its `format_version`, which is checked here."""
    if source.code_page_guessed:
        line = next(number for number, line in enumerate(source.text.split("\n"), start=1) if not line.isascii())
        raise InputError(
            f"{source.path}, line {line}: this text is not UTF-8, as TOML must be. Save the file as UTF-8."
        )
    try:
        content = tomllib.loads(source.text)
        if _is_deeper(content, DEEPEST):
            raise RecursionError
    except RecursionError:
        raise InputError(
            f"{source.path}: its lists or tables are nested more than {DEEPEST} deep. Remove the extra brackets."
        ) from None
    except ValueError as error:  # TOML's own errors, and an integer of thousands of digits
        if element := re.search(r"^\s*(\w+\[[^]\n]*\])\s*=", source.text, re.MULTILINE):
            raise InputError(
                f'{source.path}: not valid TOML: {error}. Quote an element, as in "{element[1]}" = 0.'
            ) from error
        raise InputError(
            f"{source.path}: not valid TOML: {error}. Put text in straight quotes, write decimals with a point, "
            "and use / in paths."
        ) from error
    version = content.pop("format_version", FORMAT_VERSION)
    if version != FORMAT_VERSION:
        raise InputError(
            f"{source.path}: format_version is {version!r}, but this release reads {FORMAT_VERSION}. "
            "Write that, without quotes, or upgrade hivjax."
        )
    return content


def _is_deeper(value: Any, levels: int) -> bool:
    if not isinstance(value, dict | list):
        return False
    return levels < 0 or any(_is_deeper(x, levels - 1) for x in (value.values() if isinstance(value, dict) else value))


def toml_value(value: Any) -> str:
    """Return plain data as they are written on one line of TOML."""
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{toml_value(key)} = {toml_value(each)}" for key, each in value.items()) + " }"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(toml_value, value))}]"
    return repr(float(value)) if isinstance(value, float) else json.dumps(value, ensure_ascii=False)
