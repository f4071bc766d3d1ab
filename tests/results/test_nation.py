"""What a sum of regions says of itself: whose it is, what became of its data, and any doubt about a region's fit."""

import dataclasses
import json
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from inputs.helpers import HEADER, saved

import hivjax
from hivjax.inputs.formats.province import Area
from hivjax.results.nation import regions
from hivjax.results.nation.accounts import accounts
from hivjax.results.nation.figures import Yearly
from hivjax.results.nation.page import opening_table

STORED = Path(__file__).parents[1] / "stored" / "format-2-nation"
FITS = {name: hivjax.load_result(STORED / name) for name in ("Urban", "Rural")}


def changed(result, notes=(), **keys):
    """A copy with these keys in its summary, and these further notes on its data."""
    summary, data = result.summary | keys, result.data.copy()
    summary["study"]["data_notes"] += [f"a.PJNZ: {note}" for note in notes]
    data.attrs = {**data.attrs, "summary": json.dumps(summary)}
    return dataclasses.replace(result, data=data)


@pytest.fixture(scope="module", autouse=True)
def each_model_is_solved_once():
    solve, kept = Yearly.counts, {}

    def counts(self, region, *arguments):
        return kept[region] if region in kept else kept.setdefault(region, solve(self, region, *arguments))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Yearly, "counts", counts)
        yield


@pytest.mark.parametrize(
    ("keys", "caution", "heading"),
    [
        ({"converged": False}, "in Rural, the fit did not converge", "Unconverged mean"),
        ({"map": {"ess": 2000}}, "in Rural, the fit is a Laplace approximation", "Approximate mean"),
    ],
)
def test_a_doubt_about_one_region_marks_its_rows_and_the_nations(keys, caution, heading):
    sound = {name: changed(result, converged=True, map=None) for name, result in FITS.items()}
    found = hivjax.combine(sound | {"Rural": changed(sound["Rural"], **keys)})
    marked = found.table["caution"].str.startswith(caution).groupby([found.table["region"], found.table["source"]])
    assert marked.mean().to_dict() == {
        ("National", "Spectrum"): 0,
        ("National", "hivjax"): 1,
        ("Rural", "hivjax"): 1,
        ("Urban", "hivjax"): 0,
    }
    assert caution in found.summary["caution"] and caution[4:] in found.summary["verdict"]
    assert opening_table(found.table, found.summary)[0][1].startswith(heading)


@pytest.mark.parametrize(
    ("areas", "name"),
    [
        ([Area(), Area()], "National"),
        ([Area("Arcadia", "South")] * 2, "South"),
        ([Area("Arcadia", "South"), Area("Arcadia", "North")], "Total"),
        ([Area("Arcadia", "Urban")] * 2, "Urban, all regions"),
    ],
)
def test_a_province_is_not_called_the_nation(areas, name):
    results = {region: changed(result, area.notes) for (region, result), area in zip(FITS.items(), areas, strict=True)}
    assert regions.name_of_sum(results, missing=[]) == name


ROW = st.tuples(st.sampled_from(["", "North", "South", "Lake"]), st.integers(1990, 2003), st.booleans())


@settings(max_examples=15)
@given(st.lists(ROW, unique_by=lambda row: row[:2], max_size=12))
def test_every_row_is_accounted_for_across_the_regions(tmp_path_factory, rows):
    """Each row has its region, its year, and whether it states its error. Nobody fits Lake."""
    rows = [("North", 1989, True), ("South", 1989, True), *rows]
    lines = (f"survey,{year},both,15,49,0.1,,,{'0.01' if has_se else ''},,,{region}\n" for region, year, has_se in rows)
    path = saved(tmp_path_factory.getbasetemp(), HEADER + "".join(lines), "regions.csv")
    studies = [hivjax.load_study(prevalence=path, art="none", region=name, until=2000) for name in ("North", "South")]
    (account,) = accounts(studies)
    taken = [(year, has_se) for region, year, has_se in rows if region in ("North", "South")]
    assert account["read"] == len(rows)
    assert account["fitted"] == sum(year <= 2000 and has_se for year, has_se in taken)
    assert account["compared"] == sum(year > 2000 for year, _ in taken)
    left_out = {x["why"]: x["rows"] for x in account["left_out"]}
    assert sum(left_out.values()) == len(rows) - account["fitted"] - account["compared"]
    for words, region in (("none of these fits is of their region", "Lake"), ("of the whole country", "")):
        assert sum(count for why, count in left_out.items() if words in why) == sum(x[0] == region for x in rows)


def test_a_fit_that_names_no_region_is_not_added_to_regions_unasked(stored):
    with pytest.raises(hivjax.InputError, match="'whole' names no region"):
        regions.require_no_whole_beside_its_parts([*FITS, "whole"], [*FITS.values(), stored])
