"""Rows that are finer than the groups of a user's model are pooled into those groups."""

import functools
import math
from pathlib import Path

import pandas as pd
import pytest
from closed_forms import in_groups, level

from hivjax.models import MODELS
from hivjax.results.migrations import READING_RULES
from hivjax.studies.assembly import assemble

pytestmark = pytest.mark.xdist_group("closed-forms")

DATA = Path(__file__).parents[2] / "data"
BY_AGE = [(15, 24), (25, 49), (50, None)]
SEXLESS = tuple(("both", *ages) for ages in BY_AGE)
SEXED = tuple((sex, *ages) for sex in ("female", "male") for ages in BY_AGE)
OLDER = {"source": "survey", "year": 2003, "sex": "both", "age_min": 25, "age_max": 49, "prevalence": 0.1, "se": 0.01}


@functools.cache
def model(groups):
    return in_groups(*groups, ratios={"odds": "infected:susceptible"})


def young(source="survey", sex="both", year=2005, **columns):
    return pd.DataFrame(
        {"source": source, "year": year, "sex": sex, "age_min": [15, 20], "age_max": [19, 24], **columns}
    )


def study_of(*frames, groups=SEXLESS, **changes):
    return level(model(groups), pd.concat([*frames, pd.DataFrame([OLDER])], ignore_index=True), **changes)


def pooled(*frames, **changes):
    *rows, _ = study_of(*frames, **changes).observations
    (row,) = rows
    assert row.stratum.ages == "15-24"
    return row


def reasons(study):
    return {x["why"]: x["rows"] for x in study.accounts[0]["left_out"]}


def test_counts_add_and_their_errors_add_in_quadrature():
    row = pooled(young("plhiv", count=[100, 250], se=[30, 40]), terms=[{"source": "plhiv"}])
    assert (row.value, row.se) == (350, 50)


def test_positives_add_over_ages_and_sexes():
    women, men = young(sex="female", positive=[5, 20], n=[200, 100]), young(sex="male", positive=[0, 5], n=[150, 50])
    row = pooled(women, men)
    assert (row.positive, row.n, row.value, row.se, row.design_effect) == (30, 500, pytest.approx(0.06), None, 2)


def test_a_binomial_term_gets_whole_numbers_and_no_design_effect():
    row = pooled(
        young("diagnosed", positive=[5, 20], n=[20, 30]), terms=[{"source": "diagnosed", "family": "binomial"}]
    )
    assert (row.positive, row.n, row.design_effect) == (25, 50, 1)


def test_design_effects_that_differ_are_weighted_by_the_variance_of_each_band():
    row = pooled(young(positive=[1000, 5000], n=[10_000, 10_000], design_effect=[1, 3]))
    assert row.design_effect == pytest.approx((0.09 + 3 * 0.25) / (0.09 + 0.25), rel=1e-3)


FIRST_BAND = 1 / (1 + 0.97**5)  # its share of a population that falls by 3% with each year of age


@pytest.mark.parametrize(
    ("source", "n", "weight", "said"),
    [
        ("survey", [300, 100], 0.75, "weighted by n"),
        ("survey", None, FIRST_BAND, "3% fewer people with each year of age"),
        ("diagnosed", None, 900 / (900 + 525), "effective sample sizes"),
    ],
)
def test_shares_with_errors_are_a_weighted_mean(source, n, weight, said):
    study = study_of(young(source, prevalence=[0.1, 0.3], se=[0.01, 0.02], n=n), terms=[{"source": source}])
    row = study.observations[0]
    assert row.value == pytest.approx(0.1 * weight + 0.3 * (1 - weight))
    assert row.se == pytest.approx(math.hypot(0.01 * weight, 0.02 * (1 - weight)))
    assert said in " ".join(study.data_notes) and study.accounts[0]["fitted"] == 3
    assert study.with_rows(study.rows).rows["se"][0] == pytest.approx(row.se)


def test_a_total_that_can_be_fitted_is_used_in_place_of_its_bands():
    bands, total = young(prevalence=[0.1, 0.3], se=0.01), young(prevalence=0.18)[:1].assign(age_max=24)
    assert pooled(bands, total.assign(se=0.01)).value == 0.18
    assert pooled(bands, total).value == pytest.approx(0.3 - 0.2 * FIRST_BAND)


def test_rows_of_both_sexes_are_pooled_for_a_model_that_has_sexes():
    assert pooled(young(positive=[5, 20], n=100), groups=SEXED).stratum.sex == "both"


def test_antenatal_bands_are_pooled_for_a_model_without_sexes():
    row = pooled(young("anc", "female", positive=[5, 20], n=100), terms=[{"source": "anc"}])
    assert (row.stratum.sex, row.positive, row.design_effect) == ("female", 25, 1)


@pytest.mark.parametrize(
    ("frame", "said"),
    [
        (young(sex="female", prevalence=0.1, se=0.01), "only a part of its group of people aged 15-24"),
        (young(year=[2005, 2006], prevalence=0.1, se=0.01), "only a part of its group"),
        (young(prevalence=0.1, se=[0.01, None]), "the uncertainty is not known"),
        (young("odds", count=1.5, se=0.1), "ratios cannot be pooled"),
        (young("diagnosed", prevalence=0.5), "without weights"),
        (pd.concat([young(prevalence=0.1, se=0.01)] * 2)[:3], "rows 0, 2 are of the same people"),
    ],
)
def test_rows_that_cannot_be_pooled_are_left_out_with_the_reason(frame, said):
    ((why, count),) = reasons(study_of(frame)).items()
    assert said in why and count == len(frame)


def test_a_wide_group_is_pooled_over_ages_only_with_n_and_over_sexes_without_it():
    everyone, other = (("both", 15, 49),), pd.DataFrame([OLDER | {"age_min": 15}])
    bands = young(prevalence=[0.1, 0.3], se=0.01).assign(age_min=[15, 25], age_max=[24, 49])
    sexes = bands.assign(sex=["female", "male"], age_min=15, age_max=49)
    without, with_n, by_sex = (
        level(model(everyone), pd.concat([rows, other], ignore_index=True))
        for rows in (bands, bands.assign(n=[300, 100]), sexes)
    )
    ((why, count),) = reasons(without).items()
    assert "give each row's n, or the survey's own total" in why and count == 2
    assert with_n.observations[0].value == pytest.approx(0.75 * 0.1 + 0.25 * 0.3)
    assert by_sex.observations[0].value == pytest.approx(0.52 * 0.1 + 0.48 * 0.3)


def test_south_africas_bands_are_fitted_and_held_out_and_every_row_is_accounted_for():
    rows = pd.read_csv(DATA / "south-africa-by-age" / "prevalence.csv").query("source == 'survey'")
    study = level(model(SEXED), rows, until=2005)
    (account,) = study.accounts
    assert (account["read"], account["fitted"], account["compared"]) == (36, 14, 14)
    assert all("only a part of its group" in why and "aged 50+" in why for why in reasons(study))
    groups = [(sex, *ages) for sex in ("female", "male") for ages in BY_AGE[:2]]
    assert [x.stratum[:3] for x in study.observations] == groups == [x.stratum[:3] for x in study.comparison]
    assert study.comparison[0].value == pytest.approx(0.067 * FIRST_BAND + 0.211 * (1 - FIRST_BAND))


def test_nothing_is_pooled_for_an_earlier_result_or_a_bundled_model(monkeypatch):
    recipe = study_of(young(prevalence=0.1, se=0.01)).recipe
    assert [len(assemble(recipe._replace(reading_rules=READING_RULES[x])).observations) for x in (1, 2, 3)] == [1, 1, 2]
    monkeypatch.setitem(MODELS, "bundled", model(SEXLESS))
    rows = pd.concat([young(prevalence=0.1, se=0.01), pd.DataFrame([OLDER])], ignore_index=True)
    assert len(level("bundled", rows).observations) == 1
