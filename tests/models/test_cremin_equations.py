"""Cremin's equations at one moment, against the paper's formulae written out and an independent calculation."""

import itertools

import jax
import numpy as np
import pytest

from hivjax.models.cremin import Cremin, dynamics, epidemic, future, interventions, mixing, population, transmission
from hivjax.models.cremin.natural_history import STAGES, reachable
from hivjax.models.cremin.population import FEMALE, MALE, PARTNER_RATE, People
from hivjax.papers.cremin import checks

pytestmark = pytest.mark.xdist_group("cremin-equations")

P = {name: np.array([parameter.default]) for name, parameter in Cremin.parameters.items()}
SETTING = epidemic.Setting(1980.0)
SIZES = np.random.default_rng(0).uniform(1e3, 1e5, (8, 2, 3, 1))


def preferred(sex, group):
    return min(group + 1, 7) if sex == FEMALE else max(group - 1, 0)


def eq_10(sex, sizes):
    """ρ[group, risk, partner's group, partner's risk]."""
    offered, age, risk = (PARTNER_RATE * sizes)[:, 1 - sex, :, 0], 0.8, 0.54
    rho = np.zeros((8, 3, 8, 3))
    for a, r, b, s in np.ndindex(rho.shape):
        of_age, of_risk = b == preferred(sex, a), r == s
        rho[a, r, b, s] = (
            age * risk * of_age * of_risk
            + (1 - age) * risk * of_risk * offered[b, s] / offered[:, s].sum()
            + age * (1 - risk) * of_age * offered[b, s] / offered[b].sum()
            + (1 - age) * (1 - risk) * offered[b, s] / offered.sum()
        )
    return rho


@jax.jit
def partnerships(sizes):
    """As each sex has them, by [own group, own risk, partner's group, partner's risk]: one partner to a draw."""
    affinity, partner = mixing.balanced(sizes, P), np.eye(24).reshape(8, 1, 3, 24)
    return [
        (sizes[:, sex] * mixing.over_partners(affinity, sex, partner * sizes[:, 1 - sex, None])).reshape(8, 3, 8, 3)
        for sex in (FEMALE, MALE)
    ]


@pytest.mark.parametrize("sex", [FEMALE, MALE])
def test_each_row_of_the_mixing_matrix_sums_to_one(sex):
    offered = (PARTNER_RATE * SIZES)[:, 1 - sex]
    any_age, preferred_age = map(np.asarray, jax.jit(mixing.preference)(offered, P))
    for group in range(8):
        row = any_age * offered[:, None]
        row[preferred(sex, group)] += (preferred_age * offered[:, None])[preferred(sex, group)]
        np.testing.assert_allclose(row.sum(axis=(0, 2)), 1, rtol=1e-12)


def test_women_and_men_form_the_same_partnerships_at_the_geometric_mean_of_their_wishes():
    women, men = partnerships(SIZES)
    np.testing.assert_allclose(women, men.transpose(2, 3, 0, 1), rtol=1e-12)
    wished = [(PARTNER_RATE * SIZES)[:, sex, :, :, None] * eq_10(sex, SIZES) for sex in (FEMALE, MALE)]
    np.testing.assert_allclose(women, np.sqrt(wished[FEMALE] * wished[MALE].transpose(2, 3, 0, 1)), rtol=1e-12)


def test_the_partnerships_and_force_of_infection_at_the_seed():
    @jax.jit
    def at_seed(p):
        people = epidemic.seeded(p, SETTING, reachable(()))
        return transmission.force_of_infection(p["start_year"], people, p, (transmission.escapes(p),))

    (force,), sizes = at_seed(P)
    expected = [[0.5680, 0.7195, 1.3700], [0.4446, 0.6700, 2.4323], [0.1817, 0.2737, 0.9927]]  # ages 25-29
    np.testing.assert_allclose(1000 * force[2, :, :, 0], expected, atol=2e-4)
    assert np.sum(partnerships(sizes)[FEMALE]) == pytest.approx(3_070_237, rel=1e-6)


def test_the_risk_in_a_low_risk_partnership():
    @jax.jit
    def risks(p):
        condomless, women = transmission.condomless_share(p["start_year"], p), transmission.escapes(p)[0]
        return [transmission.partnership_risk(women[level], condomless)[0, 0, 0] for level in (26, 1, 0.04)]

    np.testing.assert_allclose(risks(P), [0.854282, 0.070753, 0.002930], atol=1e-6)


def test_survival_and_prep_effectiveness_are_those_that_the_supplement_prints():
    assert [check.agrees for check in checks.against_supplement()] == [True] * 5


def test_calibration_carries_only_the_stages_that_can_be_reached():
    assert [len(reachable(routes)) for routes in ((), dynamics.HISTORICAL_ROUTES)] == [6, 9]


def test_people_are_conserved_under_every_intervention():
    rng = np.random.default_rng(1)
    susceptible = (rng.uniform(500, 1000, (40, 3, 3, 1)), rng.uniform(0, 100, (40, 3, 3, 1)))
    infected = {name: rng.uniform(10, 100, (40, 2, 3, 1)) for name in STAGES}
    circumcised = {name: rng.uniform(0, 30, (40, 1)) for name in STAGES}
    options = {"circumcision": 0.9, "prep_coverage": 0.5, "art_at_200": 1, "art_at_350": 0.5, "early_art": 0.3}
    policy = {k: np.array([x]) for k, x in Cremin().futures.scenario("all", options).settings.items()}

    @jax.jit
    def change(state):
        rates = dynamics.Rates(P, (transmission.escapes(P), transmission.escapes(P, interventions.prep_of(policy))))
        return future._with_policy(np.array([2016.0]), state, rates, policy, 2013.0)

    def by_age(arrays):
        return sum(np.reshape(x, (40, -1)).sum(axis=1) for x in arrays)

    def losses(everyone, dying):
        return (np.repeat(population.MORTALITY, 5) * everyone).sum() + everyone[-1] + dying.sum() / 0.833

    found = jax.device_get(change(future.State(People(susceptible, infected), circumcised, {})))
    everyone = by_age(itertools.chain(susceptible, infected.values()))
    expected = 0.051 * everyone.sum() - losses(everyone, infected["aids_severe"])
    assert by_age(jax.tree.leaves(found.people)).sum() == pytest.approx(expected, rel=1e-10)

    # So are circumcised men, apart from those whom the programme is charged for.
    men = by_age([*(x[:, 2] for x in susceptible), *circumcised.values()])
    expected = 0.051 * everyone.sum() * 0.268 / 2 - losses(men, circumcised["aids_severe"])
    gained = by_age([*(x[:, 2] for x in found.people.susceptible), *found.circumcised.values()]).sum()
    assert found.totals["circumcisions"] > 0
    assert gained == pytest.approx(expected + found.totals["circumcisions"][0], rel=1e-10)
