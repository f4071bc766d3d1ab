"""Every row is fitted, compared, or left out with a reason; and the three add up to what was read."""

import csv
import json

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from inputs.helpers import HEADER, any_age, observed
from scipy.special import expit, logit

import hivjax
from hivjax.bundled import bundled
from hivjax.inputs.tidy.ledger import UNEXPLAINED
from hivjax.results.migrations import READING_RULES
from hivjax.results.result import new_result
from hivjax.studies.assembly import assemble

BOTSWANA = bundled("data") / "botswana" / "prevalence.csv"
ROW = st.tuples(
    st.sampled_from(["survey", "anc", "estimate", "incidence", "diagnosed"]),
    st.sampled_from([1999, 2004, 2009]),
    st.sampled_from(["male", "female", "both"]),
    st.sampled_from([(15, 49), (15, 24), (25, 49)]),
    st.sampled_from(["", "A", "B"]),  # the site
    st.sampled_from(["", "North", "South"]),
    st.sampled_from(["Kenya", "Kenya", "Uganda"]),
).map(lambda row: (*row[:2], "female" if row[0] == "anc" else row[2], *row[3], *row[4:]))
ROWS = st.lists(
    st.tuples(ROW, st.sampled_from([0.012, 0.041]), st.sampled_from(["0.005", ""])),
    max_size=25,
    unique_by=lambda x: x[0],
)


def table(rows):
    """With two rows that can always be fitted, and a footnote."""
    first = [(("survey", 1995, "both", 15, 49, "", region, "Kenya"), 0.051, "0.005") for region in ("", "North")]
    lines = [",".join(map(str, (*who, value, se))) for who, value, se in first + rows]
    header = "source,year,sex,age_min,age_max,site,region,country,prevalence,se"
    return "\n".join([header, *lines, "Source: a ministry"]) + "\n"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("accounts")
    art = ["year,fraction_on_art,region", "2003,0,", "2005,,", "2010,0.031,", "2003,0,North", "2010,0.04,North"]
    (folder / "art.csv").write_text("\n".join(art))
    return folder


@settings(max_examples=60)
@given(ROWS, ROWS, st.sampled_from([None, "North"]), st.sampled_from([None, 2000, 2005]), st.booleans())
def test_the_accounts_add_up_to_what_was_written_and_survive_storage(folder, rows, others, region, until, estimates):
    (folder / "mine.csv").write_text(table(rows))
    (folder / "others.csv").write_text(table(others))
    files = {"prevalence": folder / "mine.csv", "comparison": folder / "others.csv", "art": folder / "art.csv"}
    study = hivjax.load_study(**files, country="Kenya", region=region, until=until, allow_estimates=estimates)

    prevalence, comparison, art = study.accounts
    assert [each["read"] for each in study.accounts] == [len(rows) + 3, len(others) + 3, 5]
    for each in study.accounts:
        assert each["fitted"] + each["compared"] + sum(x["rows"] for x in each["left_out"]) == each["read"]
        assert UNEXPLAINED not in [x["why"] for x in each["left_out"]]
    assert (prevalence["fitted"], comparison["fitted"], art["fitted"]) == (len(study.observations), 0, 2)
    assert prevalence["compared"] + comparison["compared"] == len(study.comparison)

    inputs = {name: {"file": source.path.name} for name, source in study.sources.items()}
    stored = new_result(xr.DataTree(), {"inputs": inputs}, study.recipe)
    assert stored.study.accounts == json.loads(json.dumps(study.accounts))


def test_what_a_converter_drops_is_counted(tmp_path):
    rows = [
        f"MWI2016,CY2016Q1,MWI,Malawi,prevalence,{sex},Y015_049,{x},0.004"
        for sex, x in (("male", 0.08), ("female", ""))
    ]
    header = "survey_id,survey_mid_calendar_quarter,area_id,area_name,indicator,sex,age_group,estimate,std_error"
    (tmp_path / "naomi.csv").write_text("\n".join([header, *rows]))
    (account,) = hivjax.load_study(prevalence=tmp_path / "naomi.csv", art="none").accounts
    assert (account["read"], account["fitted"], [x["rows"] for x in account["left_out"]]) == (2, 1, [1])


def test_every_held_out_row_of_a_region_is_compared_and_the_nations_are_named():
    with BOTSWANA.open() as file:
        rows = list(csv.DictReader(file))
    later = [row for row in rows if row["region"] == "Urban" and float(row["year"]) >= 2006]
    study = hivjax.load_study(prevalence=BOTSWANA, region="Urban", until=2005)
    assert len(later) == 42 and [x.site for x in study.comparison] == [row["site"] for row in later]
    national = {
        "rows": sum(not row["region"] for row in rows),
        "why": "they are of the whole country, and a region is fitted",
    }
    assert national in study.accounts[0]["left_out"]
    assert (
        len(assemble(study.recipe._replace(reading_rules=READING_RULES[2])).comparison) == 2
    )  # as an earlier result stored them


def test_a_held_out_site_has_the_effect_that_its_fitted_rows_show(tmp_path):
    rows = [("A", 2000, 0.3), ("A", 2001, 0.3), ("B", 2000, 0.1), ("A", 2004, 0.05), ("C", 2004, 0.5)]
    lines = [
        f"anc,{year},female,15,49,{p},,,{0.2 * p * (1 - p)},,{site}," for site, year, p in rows
    ]  # 0.2 on the logit
    (tmp_path / "sites.csv").write_text(HEADER + "\n".join(lines))
    study, count = hivjax.load_study(prevalence=tmp_path / "sites.csv", until=2002), 40_000
    values = {"anc_bias": 0.1, "anc_site_sd": 0.5, "anc_extra_variance": 0.01}
    draws = {name: np.full(count, x) for name, x in values.items()}
    fitted, new = study.held_out(np.random.default_rng(0), np.full((count, 3), 0.2), np.full((count, 2), 0.2), draws)

    centre, error = logit(0.2) + 0.1, 0.2**2 + 0.01
    variance = 1 / (1 / 0.5**2 + 2 / error)  # of A's effect, given its two rows. C's is the prior's
    np.testing.assert_allclose(fitted, expit(centre))
    np.testing.assert_allclose(
        logit(new).mean(axis=0), [centre + variance * 2 * (logit(0.3) - centre) / error, centre], atol=0.01
    )
    np.testing.assert_allclose(logit(new).var(axis=0), [variance + error, 0.5**2 + error], rtol=0.03)


BY_AGE = {
    "male": (0.02, 0.05, 0.09, 0.14, 0.18, 0.19, 0.16, 0.13),
    "female": (0.05, 0.11, 0.17, 0.22, 0.24, 0.21, 0.17),
}


def by_age(whole, scale=1.0):
    rows = [
        f"survey,2010,{sex},{15 + 5 * band},{19 + 5 * band},{scale * x:.5f},,,0.01,,,\n"
        for sex, figures in BY_AGE.items()
        for band, x in enumerate(figures)
    ]
    return HEADER + "".join(rows) + f"survey,2010,both,15,49,{whole:.5f},,,0.006,,,\n"


@pytest.mark.parametrize("whole", [0.05, 0.081, 0.173])
def test_rows_by_age_do_not_displace_a_total_that_they_contradict(whole):
    found, notes = observed(by_age(whole), any_age)
    assert [each.value for each in found] == [whole]
    assert "15 rows (rows 2-16) are left out, because they cannot be of the same people as row 17" in notes


@given(st.floats(0.0, 0.05), st.floats(0.47, 0.58), st.floats(0.1, 2))
def test_rows_by_age_displace_a_total_that_is_their_average(shrinking, women, scale):
    sizes = np.outer([1 - women, women], np.exp(-shrinking * 5 * np.arange(7)))
    whole = scale * np.average([figures[:7] for figures in BY_AGE.values()], weights=sizes)
    assert len(observed(by_age(whole, scale), any_age)[0]) == 15


@pytest.mark.parametrize(("pooled", "fitted"), [(0.14, [0.11, 0.16]), (0.3, [0.3])])
def test_sites_displace_a_pooled_figure_only_if_it_could_be_theirs(pooled, fitted):
    rows = [f"anc,2003,female,15,49,{x},,,0.01,,{site},\n" for site, x in (("A", 0.11), ("B", 0.16), ("", pooled))]
    assert [each.value for each in observed(HEADER + "".join(rows))[0]] == fitted
