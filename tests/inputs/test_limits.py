"""Files that are damaged, too large or hostile are refused with a message; and what we write is safe to open."""

import contextlib
import csv
import io
import math
import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hivjax.errors import InputError
from hivjax.spreadsheet import csv_text, unguarded
from inputs.helpers import HEADER, saved, shown, spectrum, unzipped, workbook, workset, zipped

TABLE = HEADER + "anc,2001,female,15,49,0.125,,,,400,Clinic,\n"
BOOK, PJNZ = workbook({"ANC": TABLE}), zipped({"a.DP": spectrum(), "a.xml": workset()})
SHEET = "xl/worksheets/sheet1.xml"


def with_rows(xml):
    members = unzipped(BOOK)
    return zipped(members | {SHEET: members[SHEET].replace(b"</sheetData>", xml.encode() + b"</sheetData>")})


def claiming_size(content, size):
    """The archive with another unpacked size written for its last member."""
    at = content.rindex(b"PK\x01\x02") + 24
    return content[:at] + struct.pack("<I", size) + content[at + 4 :]


REFUSED = {
    "cut short": (PJNZ[:-40], "damaged or cut short"),
    "huge member": (claiming_size(PJNZ, 2_000_000_000), "unpacks to more than 100 MB"),
    "huge member of a workbook": (claiming_size(BOOK, 2_000_000_000), "unpacks to more than 100 MB"),
    "member larger than it claims": (claiming_size(PJNZ, 10), "damaged"),
    "other archive": (zipped({"data.csv": TABLE}), "Unzip it"),
    "old workbook": (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(99), r"old \.xls"),
    "binary": (bytes(range(256)), "not a text file"),
    "many rows": (TABLE + "\n" * 200_001, "more than 200,000 rows"),
    "many columns": (TABLE + "," * 20_001, "more than 20,000 columns"),
    "far cell": (with_rows('<row r="900000"><c r="XFD900000"><v>1</v></c></row>'), "more than 200,000 rows"),
    "wide cell": (with_rows('<row r="9000"><c r="XFD9000"><v>1</v></c></row>'), "more than 10,000,000 cells"),
}


@pytest.mark.parametrize(("content", "message"), REFUSED.values(), ids=REFUSED)
def test_a_bad_file_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=f"mine.csv.*{message}"):
        shown(saved(tmp_path, content))


def test_formatting_far_below_the_data_is_no_obstacle(tmp_path):
    path = saved(tmp_path, with_rows('<row r="300000"><c r="A300000" s="0"/></row>'))
    assert shown(path)[0] == TABLE.splitlines()[1:]


@pytest.mark.parametrize(("content", "member"), [(BOOK, SHEET), (PJNZ, "a.xml")], ids=["XLSX", "PJNZ"])
@pytest.mark.parametrize("external", [False, True])
def test_xml_entities_are_refused(tmp_path, content, member, external):
    entity = f'SYSTEM "{saved(tmp_path, "private", "private.txt").as_uri()}"' if external else '"text"'
    members = unzipped(content)
    members[member] = f"<!DOCTYPE a [<!ENTITY e {entity}>]>".encode() + members[member].replace(b"Clinic", b"&e;")
    with pytest.raises(InputError, match="not safe to read"):
        shown(saved(tmp_path, zipped(members)))


@given(st.sampled_from([BOOK, PJNZ]), st.floats(0, 1), st.binary(min_size=1, max_size=4))
def test_damaged_bytes_never_change_the_figures(tmp_path_factory, content, where, noise):
    folder, start = tmp_path_factory.getbasetemp(), int(where * len(content))
    with contextlib.suppress(InputError):
        lines, _ = shown(saved(folder, content[:start] + noise + content[start + len(noise) :]))
        assert set(lines) <= set(shown(saved(folder, content))[0])


def test_written_numbers_stay_numbers_and_text_stays_text():
    row = [-1.5, "-2e3", np.float64(1 / 3), 7, None, math.nan, "=1+1", "-A1", "@x", "+1", "\tx", "a;=b", 'a,"b"']
    assert (
        csv_text(["=h"], [row])
        == '\'=h\n-1.5,-2e3,0.333333333333,7,,,\'=1+1,\'-A1,\'@x,\'+1,"\'\tx","a;=b","a,""b"""\n'
    )


@given(st.lists(st.text("=+-@\t\r\n'\", ;a"), min_size=2, max_size=3))
def test_written_text_is_never_a_formula_and_reads_back(cells):
    (written,) = csv.reader(io.StringIO(csv_text(cells, []), newline=""))
    assert not any(cell.startswith(tuple("=+-@\t\r")) for cell in written)
    assert list(map(unguarded, written)) == cells


def test_printed_output_reads_back_to_itself(tmp_path):
    once, _ = shown(saved(tmp_path, TABLE.replace("Clinic", "=SUM(A1)")))
    assert once == ["anc,2001,female,15,49,0.125,,,,400,'=SUM(A1),"]
    assert shown(saved(tmp_path, HEADER + once[0]))[0] == once
