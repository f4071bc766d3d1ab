"""A table's separator is found, whatever marks its titles, headings and numbers hold."""

import csv

import pytest

from hivjax.inputs.reading import table, text


@pytest.mark.parametrize("separator", ",;\t|")
@pytest.mark.parametrize("title", [[], ["Adults on ART, by year; source: the ministry, 2020"]])
@pytest.mark.parametrize("heading", ["Share (%, 15-49)", "Note, if any, here", "n; tested", "a|b", "Share\n(%)"])
def test_marks_in_a_title_a_heading_or_a_number_do_not_hide_the_separator(tmp_path, separator, title, heading):
    with (tmp_path / "art.csv").open("w", newline="") as file:
        csv.writer(file, delimiter=separator).writerows([title, ["year", heading], [2010, "1,5"], [2011, "2,5"]])
    rows = table.rows(text.read(tmp_path / "art.csv"), ["year"])
    assert [list(row.cells.values()) for row in rows] == [["2010", "1,5"], ["2011", "2,5"]]
