"""The workbooks that hivjax writes. A cell is a number, a truth value or text, and never a formula or an error.

The XML is written directly, since openpyxl takes many times as long over a nation's table, and every fit would wait.
"""

import hashlib
import io
import itertools
import math
import re
import zipfile
import zlib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple
from xml.sax.saxutils import escape, quoteattr

WORKBOOK = "estimates.xlsx"  # in a fit's folder
MOST_ROWS = 1_048_576  # of a sheet

Cell = str | float | bool | None

_LONGEST_NAME, _LONGEST_TEXT = 31, 32_767  # of a sheet and in a cell, in units of UTF-16
# What XML cannot hold, or would alter; and text that a spreadsheet would take for the code of such a character.
_NEEDS_A_CODE = re.compile(r"[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
_NOT_IN_A_NAME = re.compile(r"[\x00-\x1f\ud800-\udfff\ufffe\uffff\[\]*?/\\]|_(?=x[0-9A-Fa-f]{4}_)")
_PROPERTIES = "docProps/core.xml"
_SCHEMAS = "http://schemas.openxmlformats.org"
_MAIN, _LINKS = f"{_SCHEMAS}/spreadsheetml/2006/main", f"{_SCHEMAS}/officeDocument/2006/relationships"
_FIRST_OWN_FORMAT = 164  # lower numbers are Excel's


class Style(NamedTuple):
    number_format: str = "General"
    bold: bool = False
    red: bool = False
    wrapped: bool = False


class Row(NamedTuple):
    cells: Sequence[Cell]
    styles: Sequence[Style]  # one for each cell


class Sheet(NamedTuple):
    name: str  # from `sheet_names`
    widths: Sequence[float]  # of its columns, in characters
    rows: Sequence[Row]
    header: int = 0  # the number of the row that heads its table, if it has one. The rows down to it stay in view
    red_tab: bool = False


def sheet_names(titles: Iterable[str]) -> list[str]:
    """A name that Excel accepts for each of these titles, with a number after any that would be another's."""
    taken, names = {"history"}, []  # Excel keeps that one for itself
    for title in titles:
        base = _NOT_IN_A_NAME.sub(" ", title).replace(":", "-").strip("' ") or "Sheet"
        endings = (f" ({copy})" if copy > 1 else "" for copy in itertools.count(1))
        choices = (_cut(base, _LONGEST_NAME - len(ending)).rstrip("' ") + ending for ending in endings)
        names.append(next(name for name in choices if name.casefold() not in taken))
        taken.add(names[-1].casefold())
    return names


def workbook(sheets: Sequence[Sheet]) -> bytes:
    """The bytes of an XLSX file of these sheets. None, NaN, an infinity and empty text are blank cells."""
    texts: dict[str, int] = {}
    styles = {Style(): 0}
    parts = {f"worksheets/sheet{number}.xml": _sheet(x, texts, styles) for number, x in enumerate(sheets, start=1)}
    strings = "".join(f'<si><t xml:space="preserve">{_text(text)}</t></si>' for text in texts)
    parts |= {"styles.xml": _styles(list(styles)), "sharedStrings.xml": f'<sst xmlns="{_MAIN}">{strings}</sst>'}
    kinds = dict(zip(parts, [*["worksheet"] * len(sheets), "styles", "sharedStrings"], strict=True))
    properties = f"{_SCHEMAS}/package/2006/relationships/metadata/core-properties"
    members = {
        "[Content_Types].xml": _content_types(kinds | {"workbook.xml": "sheet.main"}),
        "_rels/.rels": _links({"xl/workbook.xml": f"{_LINKS}/officeDocument", _PROPERTIES: properties}),
        "xl/workbook.xml": _book(sheets),
        "xl/_rels/workbook.xml.rels": _links({name: f"{_LINKS}/{kind}" for name, kind in kinds.items()}),
        **{f"xl/{name}": part for name, part in parts.items()},
    }
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, xml in members.items():
            archive.writestr(zipfile.ZipInfo(name), _declared(xml), zipfile.ZIP_DEFLATED, compresslevel=2)
        archive.writestr(zipfile.ZipInfo(_PROPERTIES), _properties(archive))
    return content.getvalue()


def is_ours(path: Path) -> bool:
    """Whether this is a workbook just as hivjax wrote it. One that has been saved again is its user's."""
    try:
        with zipfile.ZipFile(path) as archive, archive.open(_PROPERTIES) as properties:
            expected = _properties(archive)
            return properties.read(len(expected) + 1) == expected
    except (OSError, KeyError, ValueError, RuntimeError, EOFError, zipfile.BadZipFile, zlib.error):
        return False


def ours_in(folder: Path) -> list[str]:
    """The name of a fit's workbook, if the folder has one that may be removed or moved with that fit."""
    return [WORKBOOK] if is_ours(folder / WORKBOOK) else []


def _properties(archive: zipfile.ZipFile) -> bytes:
    """The member that marks a workbook as ours. It has a checksum of the others, so it does not outlast an edit."""
    others = [(x.filename, x.CRC, x.file_size) for x in archive.infolist() if x.filename != _PROPERTIES]
    return _declared(
        f'<cp:coreProperties xmlns:cp="{_SCHEMAS}/package/2006/metadata/core-properties" '
        'xmlns:dc="http://purl.org/dc/elements/1.1/"><dc:creator>hivjax</dc:creator>'
        f"<dc:identifier>{hashlib.sha256(ascii(others).encode()).hexdigest()}</dc:identifier></cp:coreProperties>"
    )


def _declared(xml: str) -> bytes:
    return f'<?xml version="1.0" encoding="UTF-8" standalone="yes"?>\n{xml}'.encode()


def _cut(text: str, units: int) -> str:
    """The text, shortened to that many units of UTF-16, in which Excel counts. No character is split."""
    text = text[:units]
    while len(text.encode("utf-16-le", "surrogatepass")) > 2 * units:
        text = text[:-1]
    return text


def _text(text: str) -> str:
    return escape(_NEEDS_A_CODE.sub(lambda found: f"_x{ord(found[0]):04X}_", _cut(text, _LONGEST_TEXT)))


def _letters(column: int) -> str:
    """The name of a column, counted from 0."""
    return (_letters(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)


def _sheet(sheet: Sheet, texts: dict[str, int], styles: dict[Style, int]) -> str:
    """A sheet's XML. Its texts and its styles are added to those of the workbook, and referred to by number."""
    letters, rows = [_letters(column) for column in range(len(sheet.widths))], []
    for number, row in enumerate(sheet.rows, start=1):
        rows.append(f'<row r="{number}">')
        for letter, cell, style in zip(letters, row.cells, row.styles, strict=False):
            if cell is None or cell == "":
                continue
            if isinstance(cell, str):
                kind, value = "s", texts.setdefault(cell, len(texts))
            elif isinstance(cell, bool):
                kind, value = "b", int(cell)
            elif math.isfinite(cell):
                kind, value = "n", f"{cell:.12g}"
            else:
                continue
            # Each style is there twice: for numbers, and then for text.
            look = 2 * styles.setdefault(style, len(styles)) + (kind == "s")
            rows.append(f'<c r="{letter}{number}" s="{look}" t="{kind}"><v>{value}</v></c>')
        rows.append("</row>")
    pane, filters = "", ""
    if sheet.header:
        pane = (
            f'<pane ySplit="{sheet.header}" topLeftCell="A{sheet.header + 1}" activePane="bottomLeft" state="frozen"/>'
        )
        filters = f'<autoFilter ref="{_table_of(sheet).replace("$", "")}"/>'
    tab = '<tabColor rgb="FFC00000"/>' if sheet.red_tab else ""
    widths = (f'<col min="{i}" max="{i}" width="{x}" customWidth="1"/>' for i, x in enumerate(sheet.widths, start=1))
    return (
        f'<worksheet xmlns="{_MAIN}"><sheetPr>{tab}<pageSetUpPr fitToPage="1"/></sheetPr>'
        f'<dimension ref="A1:{letters[-1]}{len(sheet.rows)}"/>'
        f'<sheetViews><sheetView workbookViewId="0">{pane}</sheetView></sheetViews><cols>{"".join(widths)}</cols>'
        f'<sheetData>{"".join(rows)}</sheetData>{filters}<pageSetup orientation="landscape" fitToHeight="0"/>'
        "</worksheet>"
    )


def _table_of(sheet: Sheet) -> str:
    return f"$A${sheet.header}:${_letters(len(sheet.widths) - 1)}${len(sheet.rows)}"


def _book(sheets: Sequence[Sheet]) -> str:
    listed, names = [], []
    for index, sheet in enumerate(sheets):
        listed.append(f'<sheet name={quoteattr(sheet.name)} sheetId="{index + 1}" r:id="rId{index + 1}"/>')
        if sheet.header:  # its table is filtered, and the rows down to its header are on every printed page
            within = "'" + escape(sheet.name.replace("'", "''")) + "'!"
            start = f'<definedName localSheetId="{index}"'
            names.append(f'{start} name="_xlnm._FilterDatabase" hidden="1">{within}{_table_of(sheet)}</definedName>')
            names.append(f'{start} name="_xlnm.Print_Titles">{within}$1:${sheet.header}</definedName>')
    defined = f"<definedNames>{''.join(names)}</definedNames>" if names else ""
    return (
        f'<workbook xmlns="{_MAIN}" xmlns:r="{_LINKS}"><bookViews><workbookView/></bookViews>'
        f"<sheets>{''.join(listed)}</sheets>{defined}</workbook>"
    )


def _styles(styles: Sequence[Style]) -> str:
    """The XML of the styles. Text has the prefix with which Excel keeps it as text, even after it has been edited."""
    formats = list(dict.fromkeys(style.number_format for style in styles if style.number_format != "General"))
    numbers = {code: number for number, code in enumerate(formats, start=_FIRST_OWN_FORMAT)}
    fonts, looks = [], []
    for index, style in enumerate(styles):
        weight, colour = "<b/>" if style.bold else "", "FFC00000" if style.red else "FF000000"
        fonts.append(f'<font>{weight}<sz val="11"/><color rgb="{colour}"/><name val="Calibri"/></font>')
        looks += (
            f'<xf numFmtId="{numbers.get(style.number_format, 0)}" fontId="{index}" fillId="0" borderId="0" xfId="0" '
            f'quotePrefix="{is_text}" applyNumberFormat="1" applyFont="1" applyAlignment="1">'
            f'<alignment vertical="top" wrapText="{int(style.wrapped)}"/></xf>'
            for is_text in (0, 1)
        )
    groups = {
        "numFmts": [f'<numFmt numFmtId="{number}" formatCode={quoteattr(code)}/>' for code, number in numbers.items()],
        "fonts": fonts,
        "fills": [f'<fill><patternFill patternType="{kind}"/></fill>' for kind in ("none", "gray125")],
        "borders": ["<border><left/><right/><top/><bottom/><diagonal/></border>"],
        "cellStyleXfs": ['<xf numFmtId="0" fontId="0" fillId="0" borderId="0"/>'],
        "cellXfs": looks,
        "cellStyles": ['<cellStyle name="Normal" xfId="0" builtinId="0"/>'],
    }
    body = "".join(f'<{tag} count="{len(items)}">{"".join(items)}</{tag}>' for tag, items in groups.items() if items)
    return f'<styleSheet xmlns="{_MAIN}">{body}</styleSheet>'


def _links(kinds: Mapping[str, str]) -> str:
    links = (f'<Relationship Id="rId{i}" Type="{kinds[name]}" Target="{name}"/>' for i, name in enumerate(kinds, 1))
    return f'<Relationships xmlns="{_SCHEMAS}/package/2006/relationships">{"".join(links)}</Relationships>'


def _content_types(kinds: Mapping[str, str]) -> str:
    start = "application/vnd.openxmlformats"
    types = {f"xl/{name}": f"{start}-officedocument.spreadsheetml.{kind}+xml" for name, kind in kinds.items()}
    types[_PROPERTIES] = f"{start}-package.core-properties+xml"
    overrides = "".join(f'<Override PartName="/{name}" ContentType="{kind}"/>' for name, kind in types.items())
    return (
        f'<Types xmlns="{_SCHEMAS}/package/2006/content-types">'
        f'<Default Extension="rels" ContentType="{start}-package.relationships+xml"/>'
        f'<Default Extension="xml" ContentType="application/xml"/>{overrides}</Types>'
    )
