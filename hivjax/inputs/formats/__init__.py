"""Any data file as text in our tidy layout. The format is told by the content, never by the file's extension.

`known.py` lists the layouts of table. `indicators.py` decides, for all downloads, what their figures are.
"""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

from hivjax.errors import InputError
from hivjax.inputs.formats import dhs, naomi, naomi_art, pjnz, years_down
from hivjax.inputs.formats.archive import Archive
from hivjax.inputs.formats.figures import CURE
from hivjax.inputs.formats.known import layout_of, nearly_tidy, tidy_kinds, unknown_layout
from hivjax.inputs.formats.layout import Converted, Layout, Reading
from hivjax.inputs.formats.margins import check_margins
from hivjax.inputs.formats.workbook import Workbook
from hivjax.inputs.names import named
from hivjax.inputs.options import DataOptions, option
from hivjax.inputs.reading import text
from hivjax.inputs.reading.notes import listed
from hivjax.inputs.reading.table import HEADER_WITHIN, Header, titles_of
from hivjax.inputs.reading.text import Source
from hivjax.inputs.tidy.columns import read_tidy, tidy_text
from hivjax.inputs.tidy.statements import check_titles

_WORDS = {"prevalence": "prevalence", "art": "ART"}
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"  # which a workbook with a password also begins with
_SURVEYS = (dhs.API, dhs.STATCOMPILER, naomi.SURVEYS, naomi.ANTENATAL)


class Found(NamedTuple):
    """A table, and what it holds."""

    source: Source
    layout: Layout | None = None  # None for our own, and for an unknown one
    reading: Reading | None = None
    header: Header | None = None

    @classmethod
    def of(cls, source: Source) -> "Found":
        if known := layout_of(source):
            return cls(source, known[0], known[0].read(source, known[1]), known[1])
        return cls(source)

    @property
    def kinds(self) -> tuple[str, ...]:
        return self.reading.kinds if self.reading else tidy_kinds(self.source)

    def checked_notes(self, kind: str) -> list[str]:
        """Notes on what stands around the figures of a known layout. Refuses what would make them something else."""
        if self.header is None:
            return []
        if self.layout in _SURVEYS:
            check_titles(self.source, titles_of(self.header.above))
        return check_margins(self.source, self.header, kind, has_labels=self.layout not in (*_SURVEYS, naomi_art.ART))


def load(
    path: str | Path | Source, kind: str | None, options: DataOptions, asked: Collection[str] = ()
) -> tuple[str, Source, list[str]]:
    """The kind of data (inferred if None), its tidy text, and notes. Text that is already tidy is not changed.

    A PJNZ gives some sources only if they are `asked` for.
    """
    file = path if isinstance(path, Source) else opened(Path(path))
    if isinstance(file, Archive):
        kind, notes = _kind(kind, tuple(_WORDS))
        source, more = converted_source(file.path, pjnz.NAME, kind, pjnz.convert(file, kind, options, asked))
        return kind, source, more + notes

    if isinstance(file, Workbook):
        found, held, notes = _sheet(file, kind, options)
    else:
        found = Found.of(file)
        guess = "the text is not UTF-8, so it is read as Windows-1252: check the accents in names"
        held, notes = found.kinds, [guess] if file.code_page_guessed else []
    _check_held(found, kind)
    kind, more = _kind(kind or (None if held else nearly_tidy(found.source)), held)
    if more and tuple(held) == ("prevalence",) and found.layout is None and _has_only_counts(found.source, options):
        more = ["the file holds counts only"]
    notes = more + notes
    if found.layout is None or found.reading is None:
        return kind, found.source, notes
    notes += found.checked_notes(kind)
    source, more = converted_source(found.source.path, found.layout.name, kind, found.reading.convert(kind, options))
    return kind, source, more + notes


def opened(path: Path) -> Source | Workbook | Archive:
    """The contents of a file, as text, a workbook or a PJNZ."""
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


def pjnz_at(path: Path) -> Archive:
    """The contents of a file that must be a PJNZ."""
    if not isinstance(file := opened(path), Archive):
        raise InputError(f"{path}: this is not a PJNZ, which is a zip archive. Give the file that Spectrum saved.")
    return file


def _check_held(found: Found, kind: str | None) -> None:
    """Refuses a table that does not hold the kind of data wanted, and says what it holds instead."""
    path, held, reading = found.source.path, found.kinds, found.reading
    if kind in held or (held and kind is None):
        return
    refusals = reading.refusals(kind) if reading else ""
    if held:
        why = f": {refusals}" if refusals else ""
        raise InputError(
            f"{path}: it holds data on {_WORDS[held[0]]}, and none on {_WORDS[str(kind)]}{why}. "
            f"Use another file, or give this one as {held[0]} data."
        )
    if reading is None or found.layout is None:
        if found.source.text.strip() and not nearly_tidy(found.source):
            raise unknown_layout(found.source, kind)
    elif not reading.is_unnamed:
        raise InputError(f"{path}: {refusals or 'it names no indicator of HIV prevalence or ART'}. {CURE}")
    elif kind is None:
        raise InputError(
            f"{path}: it is laid out as {found.layout.name}, but names no indicator of HIV prevalence or ART. "
            "If it holds one of those, say which with --kind."
        )


def _has_only_counts(source: Source, options: DataOptions) -> bool:
    rows = read_tidy(source, ("source", "year"), options)[0].rows
    return all(row.is_blank("prevalence") and row.is_blank("positive") for row in rows)


def _kind(wanted: str | None, held: Sequence[str]) -> tuple[str, list[str]]:
    if wanted or not held:
        return wanted or "prevalence", []
    if len(held) > 1:
        return "prevalence", ["the file holds both prevalence and ART, and this is prevalence: for ART, use --kind art"]
    return held[0], [f"the file holds data on {_WORDS[held[0]]} only"]


def _sheet(book: Workbook, kind: str | None, options: DataOptions) -> tuple[Found, tuple[str, ...], list[str]]:
    """The one sheet that has the kind of data wanted; the kinds that the workbook holds; and notes."""
    asked = {"prevalence": ("sheet", options.sheet), "art": ("art_sheet", options.art_sheet)}
    key, wanted = asked[kind or ("art" if options.art_sheet and not options.sheet else "prevalence")]
    names = [named(wanted, book.names, book.path, key)] if wanted else book.visible
    tops = {name: top_of(book, name) for name in names}
    held = tuple(each for each in _WORDS if any(each in top.kinds for top in tops.values()))
    kind = _kind(kind, held)[0]

    fitting = [name for name in names if kind in tops[name].kinds]
    if len(own := [name for name in fitting if tops[name].layout is None]) == 1:
        fitting = own  # the downloads beside it are what it was made from
    if not fitting:  # the sheet that comes nearest will say why
        nearest = [name for name in names if tops[name].layout or tops[name].kinds]
        nearest.sort(key=lambda name: "art" not in tops[name].kinds if kind == "art" else not tops[name].kinds)
        is_unnamed = any((reading := tops[name].reading) and reading.is_unnamed for name in nearest)
        fitting = nearest[: None if is_unnamed else 1] or [name for name in names if tops[name].source.text]
    if not fitting:
        raise InputError(f"{book.path}: no data are in the first rows of {listed(names) or 'any sheet'}. Add them.")
    if len(fitting) > 1 and not any(
        tops[name].layout or tops[name].kinds or nearly_tidy(tops[name].source) for name in fitting
    ):
        raise unknown_layout(tops[fitting[0]].source, None)
    # UNAIDS gives the same figures twice, in two orders.
    if len(fitting) > 1 and any(tops[name].layout is not years_down.UNAIDS for name in fitting):
        how_many = "more than one" if kind in tops[fitting[0]].kinds else "none"
        raise InputError(
            f"{book.path}: {how_many} of the sheets {listed(map(repr, fitting))} has the columns of "
            f"{_WORDS[kind]} data. Choose the sheet with {option(asked[kind][0], 'NAME')}."
        )
    notes = [f"only the sheet '{fitting[0]}' is read"] if len(book.names) > 1 else []
    found = Found.of(book.source(fitting[0]))
    return found, held or found.kinds, notes


def top_of(book: Workbook, name: str) -> Found:
    """The top of a sheet, which is enough to show what it holds; or all of it, if each row names its own indicator."""
    top = book.source(name, first_rows=HEADER_WITHIN + 10)
    known = layout_of(top)
    try:
        return Found.of(book.source(name, strict=False) if known and known[0] is not years_down.UNAIDS else top)
    except InputError:  # which matters only if this sheet is the one to be read, and is raised again then
        return Found(top, known[0] if known else None)


def converted_source(path: Path, name: str, kind: str, converted: Converted) -> tuple[Source, list[str]]:
    """The tidy text of the rows that were converted from the layout `name`, and notes."""
    entries, notes = converted
    if not entries:
        raise InputError(f"{path}: it gives no data on {_WORDS[kind]}: {'; '.join(notes)}. Use another file.")
    numbering = ", and row numbers in notes are those of `hivjax data`'s output" if kind == "prevalence" else ""
    return Source(path, tidy_text(kind, entries)), [f"the file is read as {name}{numbering}", *notes]
