"""EPP-ASM's surveys by age and sex, its estimated ratios of incidence, and its counts of recent infection."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from inputs.helpers import saved
from real_files import DATASETS
from scipy import stats
from scipy.special import ndtri

import hivjax
from hivjax.bundled import bundled
from hivjax.inputs.reading.text import Source
from hivjax.likelihood.effective import EffectiveBinomial
from hivjax.models import calls
from hivjax.models.epp_asm import pattern, table
from hivjax.results.yearly import yearly_strata
from hivjax.surveillance import Stratum
from imisjax.runtime.parallel import Compiled, with_gradients
from imisjax.toolkit import quick_jit

CURVE = {"log_r_start": -0.52, "log_r_end": -2.4, "log_decline_rate": -1.25, "midpoint_year": 1995.5, "seed_logit": 2.5}
CURVE |= {"walk": np.zeros(3)}
MEANS = {
    "log_age_ratio_men": np.array([-1.4, -0.28, 0.3, 0.3, -0.3, -0.6]),
    "log_age_ratio_women": np.array([-0.2, 0.05, -0.4, -0.45, -0.6, -0.7]),
}
COLUMNS = ["source", "year", "sex", "age_min", "age_max", "prevalence", "se", "n"]
TOTALS = [("survey", year, "both", 15, 49, 0.2, 0.01, None) for year in (2005, 2016)]
CELLS = [("survey", 2016, sex, age, age + 4, 0.2, 0.03, None) for sex in ("male", "female") for age in range(15, 60, 5)]


def study_of(*rows, **changes):
    frame = pd.DataFrame(rows, columns=COLUMNS).assign(unit="proportion")
    return hivjax.load_study("arcadia", prevalence=frame, country="Arcadia", **changes)


def reasons(study):
    return {x["why"]: x["rows"] for x in study.accounts[0]["left_out"]}


def solved(model, values, strata):
    return np.asarray(quick_jit(lambda values: calls.simulate(model, values, strata).values)(values))


def lognormal(men, women):
    return dict(zip(pattern.FORMS[pattern.LOGNORMAL], np.transpose([men, women]).astype(float), strict=True))


def test_a_survey_enters_by_its_cells_or_by_its_total_and_cells_bring_the_ratios():
    children, oldest = (("survey", 2016, "both", *ages, 0.02, 0.01, None) for ages in ((10, 14), (75, 84)))
    study = study_of(*TOTALS, *CELLS, children, oldest)
    assert {term.site: len(term.rows) for term in study.likelihood.terms} == {"survey": 1, "survey_by_age": 18}
    assert reasons(study) == {
        "the model has no children": 1,
        "the model has everyone aged 80+ in one group": 1,
        "other rows, by sex or by age, count the same people": 1,
    }
    assert len(study.priors.keys() - study_of(*TOTALS).priors.keys()) == 12 + 3
    by_lognormal = study_of(*TOTALS, *CELLS, variant=pattern.LOGNORMAL)
    assert len(by_lognormal.priors.keys() - study_of(*TOTALS).priors.keys()) == 6 + 3
    incomplete = study_of(*TOTALS, *CELLS[1:7])  # which would leave some people out
    assert [row.stratum.ages for row in incomplete.observations] == ["15-49"] * 2
    assert incomplete.priors.keys() == study_of(*TOTALS).priors.keys()


def test_cells_are_neither_fitted_nor_predicted_while_the_pattern_by_age_is_the_files(tmp_path):
    text = (bundled("priors") / "epp-asm.toml").read_text().partition("# With a region's own surveys by age")[0]
    without = study_of(*TOTALS, *CELLS, priors=saved(tmp_path, text, "priors.toml"))
    assert len(without.observations) == 2 and "the priors have no table for the pattern" in str(reasons(without))
    held_out = study_of(*TOTALS, *CELLS, until=2010)
    assert len(held_out.comparison) == 1 and "no survey by age is fitted" in str(reasons(held_out))
    stored = hivjax.load_result(Path(__file__).parents[1] / "stored" / "format-2-nation" / "Urban").study
    assert "is an input" in stored.model.cannot_give(Stratum("male", 20, 24, 2005.5))


def test_the_ratios_do_what_the_same_ratios_in_the_file_would():
    model, middles = study_of(*CELLS, variant=pattern.LOGNORMAL).model, np.arange(17.5, 80, 5)
    curves = np.array(
        [stats.lognorm(np.exp(L), a0, np.exp(M)).pdf(middles) for a0, M, L in ((9, 3.3, -0.5), (11, 3, 0))]
    )
    years, figures = model.setting.years, model.setting.figures
    edited = {
        "relative_incidence": np.tile(np.pad(curves / curves[:, 2:3], [(0, 0), (3, 1)]).T, (len(years), 1, 1)),
        "incidence_sex_ratio": 1.1 * figures["incidence_sex_ratio"],
        "children_turning_15": 0.7 * figures["children_turning_15"],
    }
    other = calls.prepared(model, tables={"pjnz": Source(Path("a.csv"), table.as_text(years, {**figures, **edited}))})
    ages = [(15, 19), (18, 22), (50, 54), (55, None), (50, None)]
    strata = [Stratum("female", *each, 2016.5, "plhiv") for each in ages]
    factors = {pattern.SEX_RATIO: np.log(1.1), pattern.ENTRANTS: np.log(0.7)}
    found = solved(model, CURVE | lognormal((9, 3.3, -0.5), (11, 3, 0)) | factors, strata)
    np.testing.assert_allclose(found, solved(other, CURVE, strata), rtol=1e-9)
    assert found[2] + found[3] == pytest.approx(found[4], rel=1e-12)


def test_recent_infections_are_binomial_by_naomis_formula_and_displace_that_surveys_incidence():
    incidence = [("incidence", year, "both", 15, 49, 0.01, 0.002, None) for year in (2011, 2016)]
    study = study_of(*TOTALS, *incidence, ("recency", 2016, "female", 15, 49, 0.02, None, 600))
    assert [row.stratum.date for row in study.observations if row.source == "incidence"] == [2011.5]
    assert {"recency_days", "false_recent_share"} <= study.priors.keys() - study_of(*TOTALS).priors.keys()
    strata = [Stratum("female", 15, 49, 2016.5, name) for name in ("recency", "incidence", "prevalence")]
    share, rate, prevalence = solved(study.model, CURVE | {"recency_days": 146.0, "false_recent_share": 0.01}, strata)
    assert share == pytest.approx(1 - np.exp(-(rate * (1 - prevalence) / prevalence * (0.4 - 0.01) + 0.01)))
    (term,) = (term for term in study.likelihood.terms if term.site == "recency")
    assert term.pointwise(np.array([[share]]), {})[0, 0] == pytest.approx(stats.binom.logpmf(12, 600, share))


MALAWI = DATASETS / "pjnz" / "Malawi2024.PJNZ"
# From eppasm 0.8.6 at the case malawi1: the binomial and the probit terms, and prevalence in percent in men aged 20-24
# in 2016, and at ages 15-49 at the end of 2020.
CHECKS = {
    "the file's": ({}, [-1375.7413, -1111.1032, 1.7665051, 4.1578070]),
    "Spectrum's lognormal": (
        lognormal((14.3079, 3.1702, -0.3803), (10.7714, 3.1013, -0.2536)),
        [-1375.7262, -1111.0856, 1.7665405, 4.1578359],
    ),
    "another lognormal": (
        lognormal((10, 3, -0.5), (10, 3, -0.3)) | {pattern.SEX_RATIO: np.log(1.1)},
        [-1030.9652, -726.0451, 2.9752145, 5.2648612],
    ),
    "free": (MEANS, [-1367.4387, -1101.3005, 1.9251748, 4.1762459]),
}


@pytest.mark.slow
@pytest.mark.skipif(not MALAWI.is_file(), reason="the real data files are not here")
@pytest.mark.parametrize("name", CHECKS)
def test_malawis_cells_against_eppasm(name):
    (ratios, expected), is_free = CHECKS[name], name == "free"
    study = hivjax.load_study(MALAWI, prevalence=MALAWI, variant=None if is_free else pattern.LOGNORMAL)
    model, (term,) = study.model, study.likelihood.terms
    if is_free:
        figures = {**model.setting.figures, "incidence_sex_ratio": np.full(len(model.setting.years), 1.38)}
        model = calls.prepared(model, tables={"pjnz": Source(MALAWI, table.as_text(model.setting.years, figures))})
    case = pd.read_csv(Path(__file__).parents[1] / "reference" / "epp-asm-cases.csv").set_index("case").loc["malawi1"]
    values = {key: case[key] for key in CURVE if key != "walk"} | {"walk": case.filter(like="walk").to_numpy(float)}
    strata = [*study.strata, Stratum("male", 20, 24, 2016.5), Stratum("both", 15, 49, 2021.0)]
    found = np.asarray(jax.jit(lambda values: calls.simulate(model, values, strata).values)(values | ratios))

    assert len(term.rows) == 81 and term.sizes[0] == pytest.approx(245.362334)
    independent = EffectiveBinomial(source=("survey",)).of(term.rows, {})
    binomial = independent.distribution(found[:-2], {}).log_prob(independent.data)
    probits, p = ndtri(term.observed), term.observed
    errors = np.sqrt(2 * np.pi * np.exp(probits**2) * p * (1 - p) / term.sizes)
    probit = stats.norm.logpdf(probits, ndtri(found[:-2]), errors).sum()
    np.testing.assert_allclose([binomial, probit], expected[:2], rtol=0, atol=0.05 if is_free else 1e-3)
    np.testing.assert_allclose(100 * found[-2:], expected[2:], rtol=1e-4 if is_free else 1e-6)


def test_age_groups_are_reported_only_if_the_pattern_by_age_is_estimated():
    def reported(study):
        return {stratum.ages for _, stratum in yearly_strata(study)}

    assert reported(study_of(*TOTALS)) == {"15-49", "15+"}
    assert reported(study_of(*CELLS, fix={"log_age_ratio_men[15-19]": -1.4})) == {"15-49", "15+"}
    assert reported(study_of(*CELLS)) == {"15-49", "15+", "50+", *(f"{age}-{age + 4}" for age in range(15, 50, 5))}
    stored = hivjax.load_result(Path(__file__).parents[1] / "stored" / "format-2-nation" / "Urban")
    assert set(stored.trajectories(2, [1980], names="plhiv")["ages"].to_numpy()) == {"15-49", "15+"}


@pytest.mark.slow
@pytest.mark.parametrize("variant", pattern.FORMS)
def test_the_samplers_gradient_matches_differences_with_cells_and_recent_infections(variant):
    study = study_of(*CELLS, ("recency", 2016, "both", 15, 49, 0.02, None, 600), variant=variant)
    point = {
        name: np.full(calls.shapes(study.model)[name].sizes, float(x.default))
        for name, x in study.model.parameters.items()
    }
    point |= CURVE | {"cell_overdispersion": 0.002, "false_recent_share": 0.01}
    rng = np.random.default_rng(0)
    direction = {name: rng.normal(size=np.shape(x)) for name, x in point.items()}
    block = {
        name: np.array([x + step * direction[name] for step in (0, 1e-7, -1e-7) * 16]) for name, x in point.items()
    }

    def log_likelihood(values):
        return study.log_likelihood(calls.simulate(study.model, values, study.strata), values)

    found, gradient = Compiled(lambda x: with_gradients(log_likelihood, x), tunable=True, large=True)(0, block)
    slope = sum((gradient[name][0] * direction[name]).sum() for name in point)
    assert slope == pytest.approx((found[1] - found[2]) / 2e-7, rel=1e-5)
