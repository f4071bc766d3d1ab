"""Any data file as text in our tidy layout. The format is told by the content, never by the file's extension.

To read another layout of table, write a module with a `Layout` and add it to `_LAYOUTS`.
"""

from collections.abc import Sequence
from pathlib import Path

from hivjax.errors import InputError
from hivjax.inputs import text
from hivjax.inputs.formats import aidsinfo, dhs, naomi, pjnz, unaids, who, world_bank
from hivjax.inputs.formats.archive import Archive
from hivjax.inputs.formats.layout import Converted, Layout
from hivjax.inputs.formats.workbook import Workbook
from hivjax.inputs.names import named
from hivjax.inputs.notes import listed
from hivjax.inputs.options import DataOptions, option
from hivjax.inputs.table import HEADER_WITHIN, column_names, possible_headers
from hivjax.inputs.text import Source
from hivjax.inputs.tidy import kinds_in, tidy_names, tidy_text

_LAYOUTS = (
    *(dhs.LAYOUT, naomi.SURVEYS, naomi.ANTENATAL),
    *(unaids.LAYOUT, who.LAYOUT, world_bank.LAYOUT, aidsinfo.WIDE, aidsinfo.LONG),
)
_WORDS = {"prevalence": "prevalence", "art": "ART"}
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"  # which a workbook with a password also begins with


def load(path: str | Path, kind: str | None, options: DataOptions) -> tuple[str, Source, list[str]]:
    """The kind of data (inferred if None), its tidy text, and notes. Text that is already tidy is not changed."""
    file = opened(Path(path))
    if isinstance(file, Archive):
        kind, notes = _kind(kind, tuple(_WORDS), file.path)
        source, more = _converted(file.path, pjnz.NAME, kind, pjnz.convert(file, kind, options))
        return kind, source, more + notes

    if isinstance(file, Workbook):
        kind, source, notes = _sheet(file, kind, options)
        layout = layout_of(source)
    else:
        source, layout = file, layout_of(file)
        kinds = _kinds(source)
        if layout and not kinds and kind is None:
            raise InputError(
                f"{file.path}: it is laid out as {layout.name}, but names no indicator of HIV prevalence or ART. "
                "If it holds one of those, say which with --kind."
            )
        kind, notes = _kind(kind, kinds, file.path)
        if file.code_page_guessed:
            notes.append("the text is not UTF-8, so it is read as Windows-1252: check the accents in names")
    if layout is None:
        return kind, source, notes
    source, more = _converted(source.path, layout.name, kind, layout.convert(source, kind, options))
    return kind, source, more + notes


def opened(path: Path) -> Source | Workbook | Archive:
    """Text, a workbook or a PJNZ."""
    path = path.expanduser()
    content = text.read_bytes(path)
    if content.startswith(_OLD_EXCEL):
        raise InputError(
            f"{path}: this is an old .xls workbook, or has a password. Save it as XLSX or CSV, without one."
        )
    if not content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return text.decoded(path, content)
    archive = Archive(path, content)
    if "xl/workbook.xml" in archive.names:
        return Workbook(archive)
    if not pjnz.is_pjnz(archive):
        raise InputError(
            f"{path}: this archive is neither an XLSX workbook nor a PJNZ. Unzip it and give the file inside, "
            "or save it as XLSX or CSV."
        )
    return archive


def layout_of(source: Source) -> Layout | None:
    """None for our own layout, and for an unknown one, whose missing columns the tidy reader will name."""
    if _tidy_kinds(source):
        return None
    headers = [column_names(line) for _, _, line in possible_headers(source) if len(line) > 1]
    return next((layout for layout in _LAYOUTS if any(map(layout.recognises, headers))), None)


def _tidy_kinds(source: Source) -> tuple[str, ...]:
    return next(filter(None, (kinds_in(tidy_names(line)) for _, _, line in possible_headers(source))), ())


def _kinds(source: Source) -> tuple[str, ...]:
    layout = layout_of(source)
    return layout.kinds(source) if layout else _tidy_kinds(source)


def _kind(wanted: str | None, held: Sequence[str], path: Path) -> tuple[str, list[str]]:
    if not held:  # the tidy reader will name the missing columns
        return wanted or "prevalence", []
    if wanted and wanted not in held:
        raise InputError(
            f"{path}: it holds data on {_WORDS[held[0]]}, and none on {_WORDS[wanted]}. "
            f"Use another file, or give this one as {held[0]} data."
        )
    if wanted:
        return wanted, []
    if len(held) > 1:
        return "prevalence", ["the file holds both prevalence and ART, and this is prevalence: for ART, use --kind art"]
    return held[0], [f"the file holds data on {_WORDS[held[0]]} only"]


def _sheet(book: Workbook, kind: str | None, options: DataOptions) -> tuple[str, Source, list[str]]:
    """The kind of data, and the one sheet that has it."""
    asked = {"prevalence": ("sheet", options.sheet), "art": ("art_sheet", options.art_sheet)}
    key, wanted = asked[kind or ("art" if options.art_sheet and not options.sheet else "prevalence")]
    names = [named(wanted, book.names, book.path, key)] if wanted else book.visible
    tops = {name: book.source(name, first_rows=HEADER_WITHIN + 10) for name in names}
    # WHO's indicators are in no order, so only the whole of such a sheet tells what it holds.
    held = {name: _kinds(book.source(name) if layout_of(top) is who.LAYOUT else top) for name, top in tops.items()}
    kind, notes = _kind(kind, tuple(each for each in _WORDS if any(each in has for has in held.values())), book.path)

    fitting = [name for name in names if kind in held[name]] or [name for name in names if tops[name].text]
    if not fitting:
        raise InputError(f"{book.path}: no data are in the first rows of {listed(names) or 'any sheet'}. Add them.")
    # UNAIDS gives the same figures twice, in two orders.
    if len(fitting) > 1 and any(layout_of(tops[name]) is not unaids.LAYOUT for name in fitting):
        how_many = "more than one" if kind in held[fitting[0]] else "none"
        raise InputError(
            f"{book.path}: {how_many} of the sheets {listed(map(repr, fitting))} has the columns of "
            f"{_WORDS[kind]} data. Choose the sheet with {option(asked[kind][0], 'NAME')}."
        )
    if len(book.names) > 1:
        notes.append(f"only the sheet '{fitting[0]}' is read")
    return kind, book.source(fitting[0]), notes


def _converted(path: Path, name: str, kind: str, converted: Converted) -> tuple[Source, list[str]]:
    entries, notes = converted
    if not entries:
        raise InputError(f"{path}: it gives no data on {_WORDS[kind]}: {'; '.join(notes)}. Use another file.")
    numbering = ", and row numbers in notes are those of `hivjax data`'s output" if kind == "prevalence" else ""
    return Source(path, tidy_text(kind, entries)), [f"the file is read as {name}{numbering}", *notes]
