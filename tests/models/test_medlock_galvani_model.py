"""The equations, against closed forms and an independent calculation (tests/reference/medlock-galvani-*.csv)."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import hivjax
from hivjax.models import calls
from hivjax.models.medlock_galvani import MedlockGalvani, dynamics, tables
from hivjax.models.medlock_galvani.ages import age_grid, ageing_out, stable_population
from hivjax.models.medlock_galvani.changes import changed
from hivjax.models.medlock_galvani.dynamics import Population, paper_rates, vector_field
from hivjax.models.medlock_galvani.equilibrium import endemic_equilibrium, reproduction_number
from hivjax.models.medlock_galvani.tables import AIDS, FEMALE, MALE
from hivjax.models.medlock_galvani.variants import VARIANTS, Variant, even_grid
from hivjax.papers.medlock_galvani.runs import course, people_in_2005
from hivjax.surveillance import Stratum
from imisjax.runtime.parallel import Batched

pytestmark = pytest.mark.xdist_group("medlock-galvani model")

REFERENCE = Path(__file__).parents[1] / "reference"
CALCULATED = pd.read_csv(REFERENCE / "medlock-galvani-calculated.csv", index_col="quantity")
AGE_STEPS = pd.read_csv(REFERENCE / "medlock-galvani-age-steps.csv", index_col="cells_per_year")
UNEVEN = Variant(age_grid([0, 0.5, 3, 13, 17.5, 22, 31, 33, 48, 57, 70, 85]))  # its cells straddle the paper's groups
RATES = paper_rates(UNEVEN)
LIKE_THE_FIT = dict(
    zip(MedlockGalvani.parameters, [2.4, -8.1, 0.7, 1996.0, 1.1, 9.0, 2.2, 8.0, 2.5, 0.65], strict=True)
)


@pytest.fixture(scope="module")
def change():
    return jax.jit(lambda people, multiplier=1.0: vector_field(people, multiplier, UNEVEN.grid, RATES))


@pytest.fixture(scope="module")
def endemic():
    def solve(multiplier):
        found = endemic_equilibrium(UNEVEN.grid, RATES._replace(susceptibility=multiplier * RATES.susceptibility))
        return found.prevalence, found

    return jax.jit(lambda multiplier: jax.jvp(solve, (multiplier,), (1.0,)))


def anybody():
    counts = np.random.default_rng(0).uniform(size=(6, len(UNEVEN.grid.lower), 2, 1))
    return Population(counts[0], tuple(counts[1:]))


def test_people_are_conserved_but_for_births_and_deaths(change):
    people, grid = anybody(), UNEVEN.grid
    births = grid.fertility @ people.everyone[:, FEMALE, 0]
    deaths = (grid.mortality * people.everyone[..., 0]).sum(axis=0) + 0.9041 * people.infected[AIDS].sum(axis=(0, 2))
    expected = births * np.array([0.5033, 0.4967]) - deaths
    np.testing.assert_allclose(np.sum(change(people).everyone, axis=(0, 2)), expected, rtol=1e-12)


@pytest.mark.parametrize("variant", [UNEVEN, *VARIANTS.values()])
def test_every_grid_holds_the_whole_census_and_the_same_total_fertility(variant):
    grid = variant.grid
    np.testing.assert_allclose(grid.in_group.sum(axis=0), 1)
    np.testing.assert_allclose(grid.spread(tables.CENSUS).sum(), 44_819_778, atol=3)  # the census's own total
    assert grid.fertility @ grid.width == pytest.approx(2.845)


@pytest.mark.parametrize("edges", [[1, 85], [0, 50], [0, 20, 20, 85], []])
def test_a_grid_must_cover_all_ages_in_order(edges):
    with pytest.raises(ValueError, match="must rise from 0 to 85"):
        age_grid(edges)


def test_contacts_balance_and_each_band_mixes_with_shares_that_sum_to_one():
    """If all are acutely infected, λ/β is the contact rate that the equations really give each band."""
    grid, everyone = UNEVEN.grid, anybody().everyone

    @jax.jit
    def contacts(everyone):
        exposure = dynamics.transmission((everyone, *[0 * everyone] * 4), everyone, grid, RATES).exposure
        people = dynamics.in_bands(everyone, grid)
        return people * exposure / 0.0082, dynamics.contacts_between(people, RATES)

    had, between = (np.asarray(x)[..., 0] for x in contacts(everyone))
    assert had[:, MALE].sum() == pytest.approx(had[:, FEMALE].sum(), rel=1e-12)
    np.testing.assert_allclose((between / had[:, MALE, None]).sum(axis=1), 1, rtol=1e-12)
    np.testing.assert_allclose((between.T[:8] / had[:8, FEMALE, None]).sum(axis=1), 1, rtol=1e-12)
    assert not had[8:, FEMALE].any()


def test_r0_is_the_eigenvalue_of_the_full_next_generation_matrix(change):
    """F and V are taken from the Jacobian of the equations, which the fast calculation does not use."""
    growth_rate, stable = stable_population(UNEVEN.grid)
    nobody = np.zeros((5, *stable.shape, 1))
    healthy = Population(stable[..., None], tuple(nobody))
    np.testing.assert_allclose(change(healthy).susceptible, growth_rate * healthy.susceptible, atol=1e-12)

    @jax.jit
    @jax.jacfwd
    def jacobian(infected, on):
        rates = RATES._replace(vertical_transmission=on * RATES.vertical_transmission)
        people = healthy._replace(infected=tuple(infected.reshape(nobody.shape)))
        return jnp.stack(vector_field(people, on, UNEVEN.grid, rates).infected).ravel()

    v = -np.asarray(jacobian(nobody.ravel(), 0.0))
    f = np.asarray(jacobian(nobody.ravel(), 1.0)) + v
    r0 = jax.jit(lambda rates: reproduction_number(UNEVEN.grid, rates))(RATES)
    assert r0 == pytest.approx(np.linalg.eigvals(f @ np.linalg.inv(v)).real.max(), rel=1e-9)


@pytest.mark.parametrize("multiplier", [0.7, 1.0, 30.0])
def test_the_endemic_equilibrium_keeps_its_proportions(change, endemic, multiplier):
    (prevalence, (people, growth_rate)), _ = endemic(multiplier)
    found = change(people, multiplier)
    assert prevalence > 0.01
    np.testing.assert_allclose(jax.tree.leaves(found), growth_rate * np.array(jax.tree.leaves(people)), atol=1e-10)


def test_an_epidemic_below_the_threshold_fades_out(endemic):
    (prevalence, (_, growth_rate)), _ = endemic(0.3)
    assert prevalence == 0
    assert growth_rate == pytest.approx(stable_population(UNEVEN.grid)[0], abs=1e-10)


def test_the_equilibrium_has_the_derivative_of_finite_differences(endemic):
    above, below = (endemic(1 + step)[0][0] for step in (1e-4, -1e-4))
    np.testing.assert_allclose(endemic(1.0)[1][0], (above - below) / 2e-4, rtol=1e-5)


def test_r0_converges_at_first_order_with_the_age_grid():
    variants = [Variant(even_grid(cells)) for cells in (1, 2, 4)]
    r0 = np.array(jax.jit(lambda: [reproduction_number(v.grid, paper_rates(v)) for v in variants])())
    np.testing.assert_allclose(r0, AGE_STEPS.r0[[1, 2, 4]], atol=1e-4)
    assert (r0[0] - r0[1]) / (r0[1] - r0[2]) == pytest.approx(2, abs=0.2)


def test_the_default_grid_has_nearly_the_r0_of_continuous_age():
    variant = VARIANTS[MedlockGalvani().given.variant]
    limit = (4 * AGE_STEPS.r0[40] - AGE_STEPS.r0[10]) / 3  # their errors are of first order
    assert jax.jit(lambda: reproduction_number(variant.grid, paper_rates(variant)))() == pytest.approx(limit, rel=0.003)


def test_the_default_grid_conserves_people_and_takes_nobody_from_an_empty_cell():
    variant, rng = VARIANTS["second-order"], np.random.default_rng(0)
    counts = rng.lognormal(0, 3, (6, 86, 2, 1)) * rng.integers(2, size=(6, 86, 2, 1))
    people = Population(counts[0], tuple(counts[1:]))
    second, first = (
        np.array(jax.tree.leaves(jax.jit(lambda x, v=v: vector_field(x, 1.0, v.grid, paper_rates(v)))(people)))
        for v in (variant, VARIANTS["annual"])
    )
    np.testing.assert_allclose(second.sum(axis=1), first.sum(axis=1), rtol=1e-9)
    assert (second[counts == 0] >= 0).all()


def test_ageing_is_of_second_order():
    """At a birthday, the rate at which people pass is their density there."""

    def error(cells):
        grid = even_grid(cells)._replace(second_order=True)
        ends = grid.lower + grid.width
        counts = 10 * (np.exp(-grid.lower / 10) - np.exp(-ends / 10))
        passing = np.asarray(jax.jit(lambda x: ageing_out(x, grid))(counts[:, None, None]))[:, 0, 0]
        return np.abs(passing / np.exp(-ends / 10) - 1)[np.isin(ends, [20, 75])]

    assert (error(1) < 0.004).all()
    np.testing.assert_allclose(error(1) / error(2), 4, rtol=0.05)


def test_the_course_from_2005_matches_the_independent_calculation_and_reaches_the_equilibrium():
    found = 100 * np.asarray(course(VARIANTS["results"], np.array([2005.0, 2015, 2025, 2100, 2400])))[:, -1]
    expected = CALCULATED.results[["prevalence_2015", "prevalence_2025", "prevalence_2100", "baseline_prevalence"]]
    np.testing.assert_allclose(found, [10.8, *expected], atol=0.02)


def test_the_papers_worked_example_of_the_starting_population():
    """Women aged 20-24 in WHO stage II: 124,586 once Table 2 is normalised."""
    symptomatic = people_in_2005(VARIANTS["results"].grid).infected[tables.SYMPTOMATIC]
    assert symptomatic[5, FEMALE, 0] * tables.CENSUS.sum() == pytest.approx(124_586, abs=1)


def test_protection_reaches_only_the_ages_and_the_sex_asked_for():
    variant = VARIANTS["annual"]
    settings = {"coverage": 0.5, "efficacy": 0.8, "age_min": 18.0, "age_max": 21.0, "for_men": 0.0}
    expected = np.ones((86, 2, 1))
    expected[18:22, FEMALE] = 0.6
    np.testing.assert_allclose(jax.jit(lambda: changed(paper_rates(variant), variant, settings))()[0], expected)


@pytest.fixture(scope="module")
def study():
    return hivjax.load_study("south-africa-by-age")


def test_the_study_fits_the_years_before_art_and_holds_out_the_rest(study):
    assert [x.source for x in study.observations].count("anc") == 15 * 5
    assert {x.stratum.date for x in study.observations if x.source == "survey"} == {2005.5}
    assert len(study.observations) == 75 + 18
    assert min(x.stratum.date for x in study.comparison) == 2006.5


def test_short_steps_and_all_ages_change_little_of_what_calibration_simulates(study):
    """The fit's program, with its plain sums and without the old, against the general one with a quarter the step."""
    extra = [Stratum("both", 15, 49, 2000.5, "incidence"), Stratum("female", 15, 49, 2000.5, "antenatal")]
    strata = [*study.strata, *extra]
    one_draw = {name: np.array([x]) for name, x in LIKE_THE_FIT.items()}
    fast = Batched(lambda values: calls.simulate(study.model, values, strata).values, (1, 1), tunable=True)(one_draw)[0]

    bands = [Stratum("female", age, age + 4, 2000.5) for age in (15, 20, 25)]
    everybody = Stratum("both", 0, None, 2000.5)
    found = jax.jit(
        lambda values: calls.simulate(calls.refined(study.model), values, [*strata, *bands, everybody]).values
    )(LIKE_THE_FIT)
    np.testing.assert_allclose(fast, found[: len(strata)], rtol=1e-3)
    # Fertility is constant within a band, so there antenatal prevalence is simply women's.
    antenatal = [strata.index(band._replace(measure="antenatal")) for band in bands]
    np.testing.assert_allclose(np.asarray(found)[antenatal], found[-4:-1], rtol=1e-12)


def test_the_gradient_of_the_likelihood_matches_finite_differences():
    study = hivjax.load_study("south-africa-by-age", variant="results")
    point = LIKE_THE_FIT | {"anc_extra_variance": 0.01}
    both = jax.jit(jax.value_and_grad(lambda x: study.log_likelihood(calls.simulate(study.model, x, study.strata), x)))
    gradient = both(point)[1]
    for name, value in point.items():
        above, below = (both(point | {name: value + step})[0] for step in (1e-6, -1e-6))
        np.testing.assert_allclose(gradient[name], (above - below) / 2e-6, rtol=1e-5, err_msg=name)


@pytest.mark.parametrize(
    ("stratum", "reason"),
    [
        (Stratum("male", 15, 49, 1984.5), "begins in 1985"),
        (Stratum("male", 85, 89, 2000.5), "above 85"),
        (Stratum("female", 50, 54, 2000.5, "antenatal"), "give birth at ages 15-49"),
        (Stratum("female", 55, 59, 2000.5, "incidence"), "no sexual transmission"),
    ],
)
def test_what_cannot_be_predicted_is_explained(stratum, reason):
    assert reason in calls.cannot_predict(MedlockGalvani(), stratum)


def test_art_is_refused_rather_than_ignored():
    with pytest.raises(hivjax.InputError, match="has no ART"):
        hivjax.load_study("south-africa-by-age", art=Path(__file__).parents[2] / "data/south-africa-2014/art.csv")
