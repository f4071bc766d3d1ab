"""How often the tests of misfit flag a model whose peak is years off, and one that is true.

The epidemic is a bell that peaks in 2000. Each data set is fitted by a Laplace approximation, with the bell's height
and width and the scatter free. Its peak is free too in the true model, and held at a later year in the wrong one.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy import optimize, stats
from scipy.special import expit, logit

from hivjax.likelihood.counted import NegativeBinomial
from hivjax.likelihood.normal import Normal
from hivjax.priors.prior import Prior
from hivjax.results import findings
from hivjax.surveillance import Observation, Stratum, measure_of

YEARS = np.arange(1990.5, 2010)
_BIAS = {"bias": "bias", "bias_prior": Prior("normal", {"mean": 0.3, "sd": 0.3}), "extra_variance": "scatter"}
DESIGNS = {  # the term, its sites, the bell's height, and the scatter
    "one antenatal series": (Normal(source=("anc",), **_BIAS), [""], 0.2, 0.003),
    "ten antenatal sites": (Normal(source=("anc",), site_sd=0.3, **_BIAS), list("abcdefghij"), 0.2, 0.03),
    "yearly deaths": (NegativeBinomial(source=("hiv_deaths",), dispersion="scatter"), [""], 2000, 50),
}


def bell(dates, log_height, log_width, peak):
    return jnp.exp(log_height - ((dates - peak) / jnp.exp(log_width)) ** 2 / 2)


def simulated(design, rng):
    term, sites, height, scatter = DESIGNS[design]
    mean, rows = np.asarray(bell(YEARS, np.log(height), np.log(8), 2000)), []
    for site in sites:
        if isinstance(term, Normal):
            se = 0.15 if site else 0.05  # on the logit scale: about 300 and 2,500 women
            x = expit(
                logit(mean) + 0.3 + rng.normal(0, 0.3 * bool(site)) + rng.normal(0, np.sqrt(se**2 + scatter), len(mean))
            )
            errors = se * x * (1 - x)
        else:
            x, errors = rng.negative_binomial(scatter, scatter / (scatter + mean)).astype(float), [None] * len(mean)
        strata = (Stratum("both", 15, 49, date, measure_of(term.source[0], {})) for date in YEARS)
        rows += [
            Observation(term.source[0], *each[:2], se=each[2], site=site)
            for each in zip(strata, x, errors, strict=True)
        ]
    return term.of(rows, {})


@functools.cache
def posterior(design):
    """Less its log density, with the gradient and the Hessian: of the log height, width and scatter, and the peak."""
    term, (_, _, height, scatter) = simulated(design, np.random.default_rng(0)), DESIGNS[design]
    dates, centre = np.array([row.stratum.date for row in term.rows]), np.log([height, 8, scatter])

    def energy(x, data, peak, peak_sd):
        expected = bell(dates, x[0], x[1], x[3])
        prior = (((x[:3] - centre) / np.array([0.3, 0.5, 1.5])) ** 2).sum() + ((x[3] - peak) / peak_sd) ** 2
        return prior / 2 - term.distribution(expected, {"scatter": jnp.exp(x[2])}).log_prob(data)

    return centre, dates, jax.jit(jax.value_and_grad(energy)), jax.jit(jax.hessian(energy))


def described(rows):
    columns = {key: [getattr(row.stratum, key) for row in rows] for key in Stratum._fields}
    return xr.Dataset({key: ("row", x) for key, x in (columns | {"source": [row.source for row in rows]}).items()})


def flags(design, years_off, rng):
    """What the count of points outside their intervals says, and what the test of the trend does."""
    term, (centre, dates, energy, hessian) = simulated(design, rng), posterior(design)
    given = (term.data, 2000.0 + years_off, 0.01 if years_off else 10.0)
    mode = optimize.minimize(energy, [*centre, given[1]], given, "trust-exact", jac=True, hess=hessian).x
    x = rng.multivariate_normal(mode, np.linalg.inv(hessian(mode, *given)), 2000).T
    expected, draws = np.asarray(bell(dates, x[0, :, None], x[1, :, None], x[3, :, None])), {"scatter": np.exp(x[2])}
    expected = np.minimum(expected, 0.99) if isinstance(term, Normal) else expected
    draws |= term.draw_integrated(rng, expected, draws)
    fitted = term.fitted(expected, draws)  # for counts, `replicate` would also compile their log probabilities
    replicates = term.replicate(rng, fitted, draws)[0] if isinstance(term, Normal) else term.draw(rng, fitted, draws)
    groups = {
        "constant_data": described(term.rows),
        "observed_data": xr.Dataset({"value": ("row", term.observed)}),
        "posterior_predictive": xr.Dataset({"value": (("chain", "draw", "row"), replicates[None])}),
    }
    return findings.predictive_checks(groups)[1], findings.trend_checks(groups, ["hiv_deaths"])[1]


def rates(design, years_off, count):
    rng = np.random.default_rng([0, years_off])
    return np.mean([list(map(bool, flags(design, years_off, rng))) for _ in range(count)], axis=0)


def test_a_late_peak_is_flagged_though_the_intervals_cover_it_and_a_true_model_is_not():
    (outside, trend), (_, falsely) = (rates("ten antenatal sites", years_off, 20) for years_off in (3, 0))
    assert trend >= 0.9 and outside <= 0.2 and falsely <= 0.05
    (said,) = flags("ten antenatal sites", 3, np.random.default_rng(0))[1]
    assert "trend is not that of the antenatal observations" in said and (
        "below it from 200" in said or "above it from 199" in said
    )


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
def test_the_rates_in_the_manual(design):
    found = {years_off: rates(design, years_off, 200 if years_off else 1000) for years_off in (0, 1, 2, 3, 5)}
    print(design, found)
    assert found[0][1] <= 0.01 and found[3][1] >= 0.8


GROUPS = [(sex, *ages) for sex in ("female", "male") for ages in ((15, 24), (25, 49))]
REPLICATES = stats.norm.ppf((np.arange(1000) + 0.5) / 1000)


def trend_by_series(scores, years=YEARS, dispersed=()):
    """For standard Normal errors with a row for each group: the worst case, in which no fit has shrunk them."""
    rows = [Observation("survey", Stratum(*group, year), np.nan) for group in GROUPS for year in years]
    groups = {
        "constant_data": described(rows),
        "observed_data": xr.Dataset({"value": ("row", np.ravel(scores))}),
        "posterior_predictive": xr.Dataset(
            {"value": (("chain", "draw", "row"), np.tile(REPLICATES[:, None], (1, 1, len(rows))))}
        ),
    }
    return findings.trend_checks(groups, dispersed)


def test_opposite_trends_in_two_age_groups_are_flagged_though_they_cancel():
    years = np.array([2005.5, 2008.5, 2012.5, 2016.5, 2017.5, 2022.5])
    line, slopes = (years - years.mean()) / np.linalg.norm(years - years.mean()), np.array([-2.9, 2.0, 0.7, 0.0])
    chances, (said,) = trend_by_series(np.outer(slopes, line), years)
    assert chances["survey"] > 0.9
    assert chances["survey: between series"] == pytest.approx(stats.chi2.sf(4 * slopes.var(), 3), rel=0.1)
    assert "it rises faster over time for women aged 15-24 than for women aged 25-49" in said


def test_opposite_bends_are_flagged_by_series():
    bend = 2 * np.cos(2 * np.pi * (YEARS - 2000) / 20)
    chances, (said,) = trend_by_series(np.outer([1, -1, 0, 0], bend))
    assert min(chances["survey"], chances["survey: between series"], chances["survey: men aged 15-24"]) > 0.9
    assert "those for women aged 15-24 lie above it from 199" in said and "aged 25-49 lie below it" in said


@pytest.mark.parametrize("count", [150, pytest.param(5000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("dispersed", [(), ("survey",)])
def test_the_tests_by_series_together_raise_false_alarms_in_under_two_percent(count, dispersed):
    sets = np.random.default_rng(0).normal(size=(count, len(GROUPS), len(YEARS)))
    alarms = sum(bool(trend_by_series(scores, dispersed=dispersed)[1]) for scores in sets)
    print(dispersed, alarms / count)
    assert alarms <= stats.binom.ppf(0.99, count, 0.02)
