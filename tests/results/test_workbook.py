"""estimates.xlsx, as openpyxl reads it."""

import dataclasses
import io
import json
import shutil
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.escape import unescape

from hivjax import xlsx
from hivjax.files import write_files
from hivjax.results.replacing import set_aside_fit
from hivjax.results.workbook import workbook

SUMMARY = {"title": "Here", "verdict": "All is well.", "model": "mine", "inputs": {"prevalence": {"file": "a.csv"}}}


def book_of(measures, region="North", caution="", mean=0.25, **summary):
    row = {"region": region, "source": "hivjax", "sex": "both", "age_min": 15, "age_max": float("nan"), "year": 2020}
    row |= {"mean": mean, "median": mean, "lower": -mean, "upper": float("inf"), "after_data": True, "caution": caution}
    table, summary = pd.DataFrame([{**row, "measure": name} for name in measures]), SUMMARY | summary
    return openpyxl.load_workbook(io.BytesIO(workbook(table, summary, caution, [summary])))


def texts(sheet):
    return [cell for row in sheet.values for cell in row if isinstance(cell, str)]


def test_its_sheets_hold_what_the_csv_does(stored, tmp_path):
    stored.save(tmp_path)
    about, *sheets = pd.read_excel(tmp_path / "estimates.xlsx", sheet_name=None, header=2).items()
    table = pd.read_csv(tmp_path / "estimates.csv")
    assert [about[0], sheets[0][0]] == ["About", "HIV prevalence"] and len(sheets) == table["measure"].nunique() > 1
    both = pd.concat([rows for _, rows in sheets], ignore_index=True)
    pd.testing.assert_frame_equal(both, table.drop(columns="measure"), check_dtype=False, rtol=1e-11)
    first = texts(openpyxl.load_workbook(tmp_path / "estimates.xlsx", read_only=True)["About"])
    assert {stored.summary["verdict"], stored.summary["inputs"]["prevalence"]["file"]} <= set(first)


@pytest.mark.parametrize(
    ("measure", "mean", "shown"),
    [
        ("prevalence", 0.25, "0.00%"),
        ("plhiv", 12345.6, "#,##0"),
        ("infections_change", -0.4, "+0.0%;-0.0%;0.0%"),
        ("incidence_mortality_ratio", 1.5, "0.00"),
        ("suppressed", 0.8, "0.00%"),
        ("tests_each", 2.5, "0.000"),
        ("own_count", 0.03, "0.0000"),
    ],
)
def test_numbers_are_numbers_in_their_own_format(measure, mean, shown):
    sheet = book_of([measure], mean=mean, ratios={"suppressed": "a/b", "tests_each": "a:b"}).worksheets[1]
    assert [cell.value for cell in sheet[4]][3:11] == [15, None, 2020, mean, mean, -mean, None, True]
    assert (sheet["G4"].number_format, sheet["F4"].number_format) == (shown, "General")


@pytest.mark.parametrize("text", ["=1+1", "@A1", "#N/A", "0012", "TRUE", " a<b>&c ", "a\x00\x1b\r\ufffeb", "Thiès 🌍"])
def test_users_text_stays_text(text):
    sheet = book_of(["prevalence"], region=pd.Series([text], dtype=object)[0], title=text).worksheets[1]
    for cell in (sheet["A2"], sheet["A4"]):
        assert (cell.data_type, unescape(cell.value), cell.quotePrefix) == ("s", text, True)


def test_text_is_cut_to_what_a_cell_holds():
    assert book_of(["prevalence"], region="x" * 40_000).worksheets[1]["A4"].value == "x" * 32_767


def test_any_measure_gets_a_sheet_that_excel_accepts():
    long = "people_who_were_tested_in_the_past_year"
    book = book_of(["about", "history", f"{long}_a", f"{long}_b", "'a[1]?'", "o'neil & co", "𝛽" * 20])
    assert book.sheetnames == [
        *("About", "About (2)", "History (2)", "People who were tested in the p", "People who were tested in t (2)"),
        *("a 1", "O'neil & co", "𝛽" * 15),
    ]
    assert book.worksheets[4]["A1"].value.startswith("People who were tested in the past year b")


def test_rows_beyond_a_sheets_last_go_on_another(monkeypatch):
    monkeypatch.setattr(xlsx, "MOST_ROWS", 5)
    book = book_of(["prevalence"] * 3)
    assert [(x.title, x.max_row) for x in book.worksheets[1:]] == [("HIV prevalence", 5), ("HIV prevalence (2)", 4)]


def test_an_unconverged_fit_is_marked_on_every_sheet(stored):
    data = stored.data.copy()
    data.attrs = {**data.attrs, "summary": json.dumps(stored.summary | {"converged": False})}
    for result, is_marked in ((stored, False), (dataclasses.replace(stored, data=data), True)):
        for sheet in openpyxl.load_workbook(io.BytesIO(result.workbook())):
            assert ("did not converge" in (sheet["A2"].value or "")) is is_marked
            assert bool(sheet.sheet_properties.tabColor) is is_marked


def test_our_workbook_goes_with_its_fit_and_a_users_own_stays(tmp_path):
    def write(name):
        content = xlsx.workbook([xlsx.Sheet(name, [9], [xlsx.Row([1], [xlsx.Style()])])])
        write_files(tmp_path, {"estimates.csv": name, "estimates.xlsx": content})

    path = tmp_path / "estimates.xlsx"
    write("Earlier")
    write("Later")
    book = openpyxl.load_workbook(path)
    assert book.sheetnames == ["Later"]
    assert (set_aside_fit(tmp_path, "1") / path.name).exists() and not path.exists()

    book["Later"]["C1"] = "my remark"
    book.save(path)
    own = path.read_bytes()
    with pytest.warns(UserWarning, match=r"estimates\.xlsx is yours"):
        write("Last")
    assert (set_aside_fit(tmp_path, "2") / "estimates.csv").read_text() == "Last" and path.read_bytes() == own


@pytest.mark.slow
@pytest.mark.parametrize(("name", "region"), [("format-1", "South Africa"), ("format-2-nation", "National")])
def test_report_makes_it_for_a_stored_fit(command, tmp_path, name, region):
    folder = shutil.copytree(Path(__file__).parents[1] / "stored" / name, tmp_path / name)
    assert "estimates.xlsx" in command("report", folder)
    assert openpyxl.load_workbook(folder / "estimates.xlsx", read_only=True)["HIV prevalence"]["A4"].value.startswith(
        region
    )
