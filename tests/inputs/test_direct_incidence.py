"""Writing direct incidence into a PJNZ. The oracle is the same file, typed out with the new figures."""

import io
import re
import zipfile
from pathlib import Path

import pytest
from real_files import DATASETS

from hivjax.errors import InputError
from hivjax.inputs.formats import pjnz
from hivjax.inputs.formats.archive import Archive
from hivjax.inputs.formats.direct_incidence import read_incidence, with_direct_incidence
from inputs.helpers import unzipped, zipped

TEMPLATE = """Tag,Description,Notes,Data
<FirstYear MV2>,,,
,,,
,<Value>,,1970
<End>
<FinalYear MV2>,,,
,,,
,<Value>,,1973
<End>
<ProjectionValid MV2>,,,
,,,
,<Value>,,{one},,,
<End>
<IncidenceInput1970 MV>,,,
,Côte d'Ivoire,,
,<Value>,,0,0.5,0.25,0.125,0.5,0.5,0.5
<End>
<IncidenceInput MV>,,,
,,,
,<Value>,,{in_use},,,
<End>
<IncidenceOptions MV>,,,
,,,
,<Value>,,{one}
<End>
<IncidenceByFit MV4>,,,
,"Incidence, by ""source""\",,
,<Value>,"Direct, 15 - 49"{direct}
,,EPP,0,1.5,2.5,3.5
<End>
<EPPPrevAdj MV>,,,
,,,
,<Value>,,{one},
<End>
<IncidenceAdjustmentFactor2012 MV>,,,
,,,
,<Value>,,0.9
<End>
<IncidenceAdjustmentFactor MV>,,,
,,,
,<Value>,,{factor},,
<End>"""
BEFORE = TEMPLATE.format(one=1, in_use="0,1.5,2.5,3.5", direct=",0,7", factor="1,0.8,0.9,0.9")
AFTER = TEMPLATE.format(one=0, in_use="0,0.00002,10,1.23457", direct=",0,0.00002,10,1.23457", factor="1,1,1,1")
PERCENT = [0, 2e-5, 10, 1.234567]


def french(text):
    return re.sub(r"(\d+)\.(\d+)", r'"\1,\2"', text)


def exported(members):
    return with_direct_incidence(Archive(Path("a.PJNZ"), zipped(members)), PERCENT)


@pytest.mark.parametrize("line_end", ["\r\n", "\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("locale", [str, french])
def test_only_the_figures_change(line_end, encoding, locale):
    before, after = (locale(x).replace("\n", line_end).encode(encoding) for x in (BEFORE, AFTER))
    others = {"z.SPT": b"\xef\xbb\xbfEPP\r\n", "backup/a.DP": before}
    copy = exported({"z.SPT": others["z.SPT"], "a.DP": before, "backup/a.DP": before})
    assert list(unzipped(copy)) == ["z.SPT", "a.DP", "backup/a.DP"]
    assert unzipped(copy) == others | {"a.DP": after}
    assert read_incidence(pjnz.projection(Archive(Path("b"), copy))) == (True, [0, 2e-5, 10, 1.23457], False)


def test_members_keep_their_names_and_dates():
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.comment = b"saved"
        archive.writestr(zipfile.ZipInfo("C_te.DP", (2019, 3, 4, 5, 6, 8)), BEFORE, zipfile.ZIP_DEFLATED)
        archive.writestr(zipfile.ZipInfo("Côte.xml", (2018, 1, 2, 3, 4, 6)), "<java/>")
    original = content.getvalue().replace(b"C_te", b"C\xf4te")  # as Windows writes it, in its own code page
    copy = with_direct_incidence(Archive(Path("a"), original), PERCENT)
    was, now = (zipfile.ZipFile(io.BytesIO(x)) for x in (original, copy))
    assert copy.count(b"C\xf4te.DP") == 2 and now.comment == b"saved"
    for a, b in zip(was.infolist(), now.infolist(), strict=True):
        assert (a.filename, a.date_time, a.compress_type) == (b.filename, b.date_time, b.compress_type)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("<IncidenceOptions MV>", "<Other MV>", "<IncidenceOptions> is absent"),
        ("<IncidenceByFit MV4>", "<IncidenceByFit MV9>", "<IncidenceByFit> is in a layout that is not known"),
        ("<EPPPrevAdj MV>,,,\n,,,\n,<Value>,,1,\n", "<EPPPrevAdj MV>\n", "<EPPPrevAdj MV> has no row 2"),
    ],
)
def test_a_file_without_a_place_for_it_is_refused(old, new, message):
    with pytest.raises(InputError, match=message):
        exported({"a.DP": BEFORE.replace(old, new)})


@pytest.mark.slow
@pytest.mark.parametrize(("name", "changed"), [("Botswana2018", 6), ("Malawi2024", 5)])
def test_a_real_file_changes_in_those_lines_alone(name, changed):
    if not (path := DATASETS / "pjnz" / f"{name}.PJNZ").exists():
        pytest.skip("the real file is absent")
    archive = Archive(path, path.read_bytes())
    percent = [year / 1000 for year in pjnz.projection(archive).years()]
    copy = with_direct_incidence(archive, percent)
    was, now, (member,) = unzipped(archive.content), unzipped(copy), pjnz.projection_members(archive)
    lines = list(zip(was.pop(member).split(b"\r\n"), now.pop(member).split(b"\r\n"), strict=True))
    assert list(was.items()) == list(now.items())
    assert sum(a != b for a, b in lines) == changed and all(a.count(b",") == b.count(b",") for a, b in lines)
    assert read_incidence(pjnz.projection(Archive(path, copy))) == (True, percent, False)
