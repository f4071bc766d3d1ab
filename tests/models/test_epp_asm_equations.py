"""The rules of EPP-ASM that no check value reaches, against a plain calculation of them, one person-group at a time."""

import dataclasses
import itertools
import math
from pathlib import Path

import jax
import numpy as np
import numpyro
import pytest
from scipy import integrate, stats
from scipy.special import ndtri

import hivjax
from hivjax.inputs.reading.text import Source
from hivjax.models import calls
from hivjax.models.epp_asm import curve, table
from hivjax.models.epp_asm.ages import single_ages
from hivjax.models.epp_asm.people import People
from hivjax.models.epp_asm.setting import Year, art_goals, setting_of
from hivjax.models.epp_asm.steps import Drivers, through_the_year
from hivjax.models.epp_asm.terms import ProbitSites
from hivjax.surveillance import Observation, Stratum
from imisjax.runtime.parallel import Compiled, with_gradients

STUDY = hivjax.load_study("arcadia")
YEARS, FIGURES = STUDY.model.setting.years, STUDY.model.setting.figures
GROUPS = [range(0, 2), range(2, 5), *(range(age, age + 5) for age in range(5, 35, 5)), range(35, 66)]
BANDS, BOUNDS = [0, 0, 0, 1, 1, 2, 2, 3, 3], [1000, 500, 350, 250, 200, 100, 50, 0]
IN_2012 = 2012 - YEARS[0]  # the threshold is 350, and pregnant women are eligible


def plain_year(x, S, H, U, A, births, r):
    """S and H are by age and sex; U by stage, group and sex; and A by duration first. The fertility factor is 1.2."""
    t, eta = IN_2012, single_ages(x["relative_incidence"])[IN_2012, 15:].clip(0)
    mu, excess, nu = (x[name][:, BANDS] for name in ("mortality", "excess_mortality", "stage_at_infection"))
    progression = (1 - np.exp(-0.1 * x["progression"][:, BANDS])) / 0.1
    dying_on_art = x["mortality_on_art"][:, :, BANDS] + x["excess_mortality_on_art"][:, BANDS]
    dropout, phi = (
        -math.log(1 - x["leaving_art"][t]),
        1.2 * np.outer(x["fertility_by_stage"], x["fertility_with_hiv"][t]),
    )
    on_art = [A.sum()]
    for k in range(10):
        z, weight = 1 - k / 10, np.ones((9, 2))
        weight[0], weight[8] = 1 - z * H[0] / H[:2].sum(0), z * H[35] / H[35:].sum(0)
        off, on = (weight * U).sum(), (weight * A).sum()
        h = r * (off + x["infectiousness_on_art"] * on) / (S[:35].sum() + z * (S[35] - S[0]).sum() + off + on)
        by_sex = S[:35].sum(0) * [1, x["incidence_sex_ratio"][t]]
        new = eta * S / (eta * S)[:35].sum(0) * 0.1 * h * S[:35].sum() * by_sex / by_sex.sum()
        S, H, U2, A2, E = S - new, H + new, U.copy(), A.copy(), U.copy()
        for g, s in itertools.product(range(9), range(2)):
            deaths = 0
            for c in range(7):
                q = U[c, g, s] / (U[c, g, s] + A[:, c, g, s].sum()) if x["art_averts_untreated_deaths"] else 1
                dead, moving = (
                    0.1 * rate * U[c, g, s] for rate in (q * mu[c, g, s] + excess[c, g, s], progression[c, g, s])
                )
                U2[c, g, s] += nu[c, g, s] * new[GROUPS[g], s].sum() - dead - moving
                U2[min(c + 1, 6), g, s] += moving
                deaths += dead
                for d in range(3):
                    dead, lost, moving = (
                        0.1 * A[d, c, g, s] * np.array([dying_on_art[d, c, g, s], dropout, 2 * (d < 2)])
                    )
                    A2[d, c, g, s] -= dead + lost + moving
                    A2[min(d + 1, 2), c, g, s] += moving
                    U2[max(c - 1, 0) if d == 2 and x["spectrum_version"] >= 6.14 else c, g, s] += lost
                    deaths += dead
            H[GROUPS[g], s] *= 1 - deaths / H[GROUPS[g], s].sum()
            E[:2, g, s] *= x["others_eligible"][t]
            if s == 1 and g < 8:
                F = phi[:, g] @ (U + A[0])[:, g, 1] + 1.2 * x["fertility_on_art"][g] * A[1:, :, g, 1].sum()
                E[:2, g, 1] += births[g, 1] * phi[:2, g] * U[:2, g, 1] / (S[GROUPS[g], 1].sum() + F)
        for s in range(2):
            w, (before, after) = (k + 1) / 10, x["on_art"][t - 1 : t + 1, s]
            if x["spectrum_version"] < 6.2:
                w, (before, after) = (w + 0.5, x["on_art"][t - 2 : t, s]) if k <= 3 else (w - 0.5, (before, after))
            n, Ec = max(0, x["art_share"] * ((1 - w) * before + w * after) - A2[..., s].sum()), E[..., s].sum(1)
            if median := x["median_cd4_at_start"][t]:
                beta = np.array(
                    [np.clip((median - low) / (high - low), 0, 1) for high, low in itertools.pairwise(BOUNDS)]
                )
                u = beta * min(1, n / 2 / (beta @ Ec)) + (1 - beta) * min(1, n / 2 / ((1 - beta) @ Ec))
            elif x["allocation_method"] == 4:
                u = np.array([np.clip((n - Ec[c + 1 :].sum()) / Ec[c], 0, 1) for c in range(7)])
            else:
                expected, kappa = (mu * E)[..., s].sum(1), x["allocation_by_mortality"]
                u = np.minimum(1, n * ((1 - kappa) / Ec.sum() + kappa * expected / Ec / expected.sum()))
            starting = np.minimum(u[:, None] * E[..., s], U2[..., s])
            U2[..., s] -= starting
            A2[0, ..., s] += starting
        U, A = U2, A2
        on_art.append(A.sum())
    return S, H, U, A, integrate.trapezoid(on_art, dx=0.1)


EXCESS = {"excess_mortality": 0.1 * FIGURES["mortality"], "excess_mortality_on_art": 0.03 * FIGURES["mortality"]}
VARIANTS = {
    "lowest CD4 first, with excess deaths": {"allocation_method": 4, "spectrum_version": 6.3, **EXCESS},
    "a median CD4": {"median_cd4_at_start": 230.0 * (np.array(YEARS) == 2012), "art_averts_untreated_deaths": 0},
    "by mortality": {"allocation_by_mortality": 0.8, "median_cd4_at_start": 230.0 * (np.array(YEARS) == 2011)},
}


@pytest.mark.parametrize(
    "variant", [pytest.param(x, marks=[pytest.mark.slow] * (not x.startswith("lowest"))) for x in VARIANTS]
)
def test_a_year_of_steps(variant):
    x = {**FIGURES, "others_eligible": np.full(len(YEARS), 0.05), **VARIANTS[variant]}
    setting, rng = setting_of(Source(Path("inputs.csv"), table.as_text(YEARS, x))), np.random.default_rng(0)
    S, U, A = rng.uniform(5e3, 2e4, (66, 2)), rng.uniform(200, 1500, (7, 9, 2)), rng.uniform(50, 200, (3, 7, 9, 2))
    H, births = rng.uniform(1, 2, (66, 2)), np.outer([1e3] * 8 + [0], [0, 1])
    for group, ages in enumerate(GROUPS):
        H[ages] *= (U + A.sum(0))[:, group].sum(0) / H[ages].sum(0)

    year, drivers = (
        Year(*(each[IN_2012] for each in setting.yearly)),
        Drivers(np.full((10, 1), 0.1), np.zeros((10, 1)), 1.2),
    )
    people = People(S[..., None], H[..., None], U[..., None], tuple(A[..., None]))
    found, events = jax.jit(lambda people: through_the_year(people, births[..., None], year, drivers, setting))(people)
    *expected, art_years = plain_year(x, S, H, U, A, births, 0.1)
    assert events.art_years.sum() == pytest.approx(art_years, rel=1e-9)
    assert expected[3][0].sum() > A[0].sum() / 2  # many have started ART
    for ours, plain in zip(found, expected, strict=True):
        np.testing.assert_allclose(np.array(ours)[..., 0], plain, rtol=1e-9, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("variant", VARIANTS)
def test_the_samplers_gradient_matches_differences_under_each_rule(variant):
    """Its steps are compiled as kernels, and each rule puts other operations into them."""
    inputs = Source(Path("inputs.csv"), table.as_text(YEARS, {**FIGURES, **VARIANTS[variant]}))
    model = calls.prepared(STUDY.model, tables={"pjnz": inputs})
    block = {
        name: np.full((48, *calls.shapes(model)[name].sizes), float(x.default)) for name, x in model.parameters.items()
    }
    block["log_r_end"][1:3] += [1e-6, -1e-6]

    def prevalence(values):
        return calls.simulate(model, values, [Stratum("both", 15, 49, 2015.5)]).values[0]

    found, gradient = Compiled(lambda block: with_gradients(prevalence, block), tunable=True, large=True)(0, block)
    assert gradient["log_r_end"][0] == pytest.approx((found[1] - found[2]) / 2e-6, rel=1e-5)
    alone = jax.jit(prevalence)({name: x[0] for name, x in block.items()})
    assert found[0] == pytest.approx(float(alone), rel=1e-10)


def test_a_number_on_art_that_follows_a_percentage_is_reached_in_even_steps():
    goals = art_goals(np.array([[0.5], [0.5], [3000.0]]), np.array([[True], [True], [False]]), False)[2, ..., 0]
    on_art, course = 2000.0, []
    for count, share, kept in goals:
        course.append(on_art := count + share * 1e6 + kept * on_art)
    np.testing.assert_allclose(course, np.arange(2100, 3001, 100))


def test_art_goals_between_counts_and_percentages():
    on_art, is_share = np.array([[100, 200, 0.8, 0.9, 500]]).T, np.array([[False, False, True, True, False]]).T
    at_years_end, at_mid_year = (art_goals(on_art, is_share, is_mid_year)[..., 0] for is_mid_year in (False, True))
    np.testing.assert_allclose(at_years_end[1, 2], [130, 0, 0])
    np.testing.assert_allclose(at_years_end[2, [0, 9]], [[0, 0.08, 0.9], [0, 0.8, 0]], atol=1e-12)
    np.testing.assert_allclose(at_years_end[3, 4], [0, 0.85, 0])
    np.testing.assert_allclose(at_mid_year[2, [3, 4]], [[190, 0, 0], [0, 0.8 / 11, 10 / 11]])


@pytest.mark.parametrize(
    "keys, reached, note",
    [
        ({"art_coverage": 0.3}, [0.7, 0.6, 0.5, 0.4, 0.3], "still 40% in 2021.5, above the goal of 30%"),
        ({"art_coverage": 0.9}, [0.7, 0.6, 0.9, 0.9, 0.9], "60% in 2019.5, below the 70% of the file's own plan"),
        ({"art_coverage": 0.6}, [0.7, 0.65, 0.6, 0.6, 0.6], None),
        ({"art_coverage": 0.3, "file_plan": "floor"}, [0.7] * 5, 'a fall in coverage, write file_plan = "replace"'),
        ({"art_coverage": 0.9, "file_plan": "floor"}, [0.7, 0.8, 0.9, 0.9, 0.9], None),
    ],
)
def test_coverage_that_departs_from_a_scenarios_words_is_noted(keys, reached, note):
    futures = hivjax.load_study("arcadia").model.futures
    scenario = futures.scenario(
        "x", {"start_year": 2018.5, "horizon": 4, "scale_up_years": 2, "file_plan": "replace", **keys}
    )
    coverage = np.interp(scenario.years, 2018.5 + np.arange(5), reached)
    notes = futures.policies.notes(scenario, {"coverage": coverage}, {"coverage": np.full_like(coverage, 0.7)})
    assert [note in each for each in notes] == [True] * bool(note)


def test_more_art_adds_to_the_files_plan_and_is_charged_from_when_it_is_given():
    futures, timing = STUDY.model.futures, {"start_year": 2018.5, "horizon": 3, "art_coverage": 0.95}
    gradual, sudden = (futures.scenario("x", timing | keys) for keys in ({}, {"scale_up_years": 0.1}))
    arms = (futures.counterfactual(gradual), gradual, sudden)
    settings = {key: np.array([arm.settings[key] for arm in arms]) for key in gradual.settings}
    found = jax.jit(lambda p: futures.policies.course(p, settings, gradual))(true_values(len(arms), axis=-1))
    assert (found["coverage"][:, 1] >= found["coverage"][:, 0] - 1e-9).all()
    # Nearly all who are added start in the first tenth of the year, so they spend nearly all of it on ART.
    in_first_year = {name: x[gradual.years.index(2019.5)] for name, x in found.items()}
    added, years_added = (in_first_year[name][2] - in_first_year[name][0] for name in ("on_art", "art_years"))
    assert added > 1e4 and 0.9 < years_added / added < 1.15


def true_values(draws, axis=0):
    """Those from which the data of urban Arcadia were drawn."""
    values = {"log_r_start": -0.52, "log_r_end": -2.4, "log_decline_rate": -1.25, "midpoint_year": 1995.5}
    values |= {"seed_logit": 2.5, "walk": np.zeros(3)}
    return {name: np.stack([x] * draws, axis=axis) for name, x in values.items()}


@pytest.mark.parametrize("factor", [pytest.param(1, marks=pytest.mark.slow), 4])
def test_a_count_on_art_that_the_model_cannot_reach_is_named(factor):
    on_art = FIGURES["on_art"] * np.where(np.array(YEARS) == 2011, factor, 1)[:, None]
    inputs = Source(Path("inputs.csv"), table.as_text(YEARS, {**FIGURES, "on_art": on_art}))
    model = calls.prepared(STUDY.model, tables={"pjnz": inputs})
    misfits = model.misfits(true_values(2))
    assert ["the model misses the ART target" in each for each in misfits] == [True] * (factor > 1)


def test_the_evidence_of_a_result_from_before_the_likelihood_was_normalised_is_corrected():
    stored = hivjax.load_result(Path(__file__).parents[1] / "stored" / "format-2-nation" / "Urban")
    stored = dataclasses.replace(stored, data=stored.data.isel(draw=np.arange(100) % 20))  # enough for LOO
    found = hivjax.compare({"one": stored, "other": stored}).table
    assert found["log_evidence"]["one"] == pytest.approx(stored.summary["imis"]["log_evidence"] - 2.884, abs=1e-3)
    assert not any(term.log_constant for term in STUDY.likelihood.terms)


def test_the_curve_is_the_recursion_and_runs_one_step_late():
    p = {
        "log_r_start": -0.4,
        "log_r_end": -2.5,
        "log_decline_rate": -2.0,
        "midpoint_year": 1999,
        "walk": [0.1, -0.2, 0.05],
    }
    dates = np.arange(20000, 20220) / 10
    logistic = -0.4 - 2.1 / (1 + np.exp(-math.exp(-2) * (dates - 1999)))
    x = list(logistic[:31])
    for i in range(31, len(dates)):
        v, slope = min(1, (dates[i] - 2003) / 5.001), [*p["walk"], 0][(i - 30) // 50]
        x.append(x[-1] + (1 - v) * (logistic[i] - logistic[i - 1]) + v * 0.1 * slope / math.sqrt(5))
    found = jax.jit(lambda p: curve.transmission_rates(dates, p))(
        {name: np.array(y, float)[..., None] for name, y in p.items()}
    )
    np.testing.assert_allclose(np.log(found[:, 0]), x[:31] + x[30:-1], atol=1e-12)
    assert [curve.slopes_until(year) for year in (2002, 2003, 2007, 2008, 2017, 2018)] == [0, 1, 1, 2, 3, 4]


@pytest.mark.slow
def test_growth_coordinates_invert_over_the_whole_prior_and_have_the_right_jacobian():
    coordinates, rng = curve.growth_coordinates(["log_r_start"], {}, 1975.5), np.random.default_rng(0)
    wide = {"log_r_start": (-1, 1), "log_r_end": (-2.4, 0.6), "log_decline_rate": (-1.6, 1), "midpoint_year": (1995, 7)}
    draws = {name: rng.normal(*law, 500) for name, law in wide.items()} | {"seed_logit": rng.logistic(size=500)}

    def there_and_back(p):
        growth, slopes = jax.value_and_grad(lambda p: coordinates.forward(p)[0])(p)
        values, log_jacobian = coordinates.inverse(growth[None], p)
        return values["log_r_start"], log_jacobian + jax.numpy.log(slopes["log_r_start"])

    start, mismatch = jax.jit(jax.vmap(there_and_back))(draws)
    np.testing.assert_allclose(start, draws["log_r_start"], atol=1e-6)
    np.testing.assert_allclose(mismatch, 0, atol=1e-6)


def test_the_sites_term_and_its_leave_one_out_match_quadrature():
    cells = [
        ("anc", "a", 0.1),
        ("anc", "a", 0.16),
        ("anc_routine", "a", 0.2),
        ("anc", "b", 0.3),
        ("anc_routine", "b", 0),
    ]
    rows = [Observation(source, Stratum("female", 15, 49, 2000.5), p, n=199, site=site) for source, site, p in cells]
    keys = {"bias": "bias", "offset": {"anc_routine": -0.2}, "log_extra_variance": math.log(0.01)}
    term, expected = ProbitSites(source=("anc", "anc_routine"), **keys).of(rows, {}), np.linspace(0.1, 0.2, 5)
    source, site, p = map(np.array, zip(*cells, strict=True))
    p = (199 * p + 0.5) / 200
    residual = ndtri(p) - ndtri(expected) - 0.1 + 0.2 * (source == "anc_routine")
    within = np.diag(2 * np.pi * np.exp(ndtri(p) ** 2) * p * (1 - p) / 199 + 0.01)

    prior = stats.invgamma(0.58, scale=1 / 93)

    def log_density(kept):
        def at(tau2):
            covariance = (within + tau2 * (site[:, None] == site))[np.ix_(kept, kept)]
            return stats.multivariate_normal.pdf(residual[kept], cov=covariance) * prior.pdf(tau2) / prior.cdf(0.3)

        return np.log(integrate.quad(at, 0, 0.3, epsabs=0)[0])

    @jax.jit
    def ours(expected, term=term):
        with numpyro.handlers.trace() as sites:
            term.observe("anc", expected, {"bias": 0.1}, predict=False)
        return sites["anc"]["fn"].log_factor

    whole, draws = log_density(np.arange(5)), {"bias": np.array([0.1])}
    assert ours(expected) == pytest.approx(whole, abs=1e-6)
    assert ours(np.append(expected[:4], 0.98)) == ours(np.append(expected[:4], 0)) == -np.inf
    left_out = [whole - log_density(np.delete(np.arange(5), row)) for row in range(5)]
    np.testing.assert_allclose(term.pointwise(term.fitted(expected[None], draws), draws)[0], left_out, atol=1e-6)
    mass = integrate.quad(lambda tau2: tau2**-1.58 * np.exp(-1 / (93 * tau2)), 0, 0.3)[0]
    as_in_epp = dataclasses.replace(term, as_in_epp=True)
    assert ours.__wrapped__(expected, as_in_epp) == pytest.approx(whole + np.log(mass), abs=1e-6)
    assert (term.log_constant, as_in_epp.log_constant) == (0, pytest.approx(np.log(mass)))


@pytest.mark.slow
def test_later_slopes_come_from_the_prior_of_the_last_free_one():
    study = hivjax.load_study("arcadia", until=2012, fix={"walk[2]": 0.5})
    walk = study.continued({"walk": np.tile([0.3, 0.5], (4000, 1))})["walk"]
    assert walk.shape == (4000, 20) and (walk[:, :2] == [0.3, 0.5]).all()
    assert stats.kstest(walk[:, 2:].ravel(), stats.norm(0, 0.06).cdf).pvalue > 1e-3
    assert np.abs(np.corrcoef(walk[:, 2:].T) - np.eye(18)).max() < 0.08


def test_the_variances_are_exponential():
    prior, log_variance = STUDY.priors["log_site_variance"].distribution(), np.array([-9.0, -4, -2])
    expected = stats.expon(scale=0.015).logpdf(np.exp(log_variance)) + log_variance
    np.testing.assert_allclose(jax.jit(prior.log_prob)(log_variance), expected)
