"""The Eaton & Hallett model against the authors' output, an independent calculation, and linear algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference.posterior import table

import hivjax
from hivjax.models import calls
from hivjax.models.base import ArtHistory
from hivjax.models.eaton_hallett import behaviour, dynamics, epidemic, growth, natural_history, treatment
from hivjax.models.eaton_hallett.model import PARAMETERS
from hivjax.models.eaton_hallett.variants import VARIANTS
from hivjax.priors.sites import sample_parameters
from hivjax.solving.stepping import Moment
from hivjax.surveillance import Stratum
from imisjax.model.target import Target
from imisjax.runtime.parallel import Batched

CORRECTED = VARIANTS["corrected"]


def columns(variant):
    rows = table(variant)
    return {name: np.array([float(row[name] or "nan") for row in rows]) for name in rows[0]}


def parameter_sets(rows=slice(None)):
    return {name: values[rows] for name, values in columns("corrected").items() if name in PARAMETERS}


def test_the_calibration_solver_matches_the_reference_near_the_data():
    reference, study = columns("corrected"), hivjax.load_study()
    near = reference["log_likelihood"] > 0
    log_likelihood, outputs, _ = Batched(Target(study.numpyro_model).likelihood, tunable=True)(parameter_sets(near))
    expected = [reference[f"prevalence_{s.sex}_{int(s.date)}"][near] for s in study.strata]
    np.testing.assert_allclose(outputs["prevalence"].T, expected, rtol=1e-3)
    np.testing.assert_allclose(log_likelihood, reference["log_likelihood"][near], atol=0.05)


@pytest.mark.parametrize("variant", ["corrected", pytest.param("published", marks=pytest.mark.slow)])
def test_gradients_match_finite_differences_in_all_17_parameters(variant):
    study = hivjax.load_study(variant=variant)
    point = {name: values[8] for name, values in parameter_sets().items()} | {"start_year": 1986.88}
    steps = 1e-6 * np.vstack([np.zeros(17), np.eye(17), -np.eye(17)])
    points = {name: point[name] + steps[:, index] for index, name in enumerate(PARAMETERS)}
    function = jax.value_and_grad(
        lambda values: study.log_likelihood(calls.simulate(study.model, values, study.strata))
    )
    values, gradients = Batched(function, blocks=(35, 1), quickly=True)(points)
    gradient = np.array([gradients[name][0] for name in PARAMETERS])
    assert (gradient != 0).all()
    np.testing.assert_allclose(gradient, (values[1:18] - values[18:]) / 2e-6, rtol=1e-4, atol=1e-5)


def test_the_hot_path_has_no_host_callback_and_no_float32():
    study = hivjax.load_study()
    program = jax.jit(jax.vmap(Target(study.numpyro_model).likelihood)).lower(parameter_sets()).as_text()
    assert "stablehlo.while" in program
    assert "callback" not in program
    assert "f32" not in program


def linearised(p):
    """T and Σ of Eqs. S32-S36, written out in full, in the order (stage, sex, risk)."""
    b = jax.tree.map(lambda x: np.asarray(x)[..., 0], behaviour.behaviour({k: jnp.array([v]) for k, v in p.items()}))
    beta = np.array(natural_history.TRANSMISSION_RATE) * [p["early_infectiousness"], 1, 1, 1, 1]
    sigma, psi, epsilon = (
        np.array(natural_history.PROGRESSION_RATE),
        p["risk_movement_rate"],
        p["assortativity"],
    )
    transmissions = np.zeros((5, 2, 3, 5, 2, 3))
    for m, sex, source, target in np.ndindex(5, 2, 3, 3):
        mixing = epsilon * (source == target) + (1 - epsilon) * b.contact_share[target]
        chance = 1 - np.exp(-beta[m] * b.intensity[min(source, target)])
        contacts = p["contact_rate"] * b.contact_share[source] / b.population_share[sex, source]
        transmissions[0, 1 - sex, target, m, sex, source] = contacts * mixing * chance
    movement = psi * np.array([[-2, 0, 0], [1, -1, 0], [1, 1, 0]])
    stages = np.diag(-sigma - 1 / 35) + np.diag(sigma[:-1], -1)
    return transmissions.reshape(30, 30), np.kron(stages, np.eye(6)) + np.kron(np.eye(10), movement)


def test_r0_growth_and_seed_match_an_eigenvalue_routine_over_the_whole_prior():
    study = hivjax.load_study()
    target = Target(lambda: sample_parameters(study.priors))
    draws = jax.jit(jax.vmap(target.sample_prior))(jax.random.split(jax.random.key(0), 150))
    rate, seed = jax.jit(growth.initial_growth)(draws)
    r0 = jax.jit(growth.reproduction_number)(jnp.zeros(150), draws)
    assert (rate < 0).any() and (rate > 2).any()
    for index in range(150):
        transmissions, transitions = linearised({name: float(x[index]) for name, x in draws.items()})
        values, vectors = np.linalg.eig(transmissions + transitions)
        leading = vectors[:, values.real.argmax()].real
        assert rate[index] == pytest.approx(values.real.max(), abs=1e-7)
        np.testing.assert_allclose(seed[..., index].ravel(), leading / leading.sum(), atol=1e-5)
        next_generation = -transmissions @ np.linalg.inv(transitions)
        assert r0[index] == pytest.approx(np.abs(np.linalg.eigvals(next_generation)).max(), rel=1e-7)


def test_growth_coordinates_invert_with_the_right_jacobian():
    coordinates = hivjax.load_study().model.coordinates(list(PARAMETERS), {})
    values = parameter_sets()
    new = jax.jit(jax.vmap(coordinates.forward))(values)
    np.testing.assert_allclose(np.exp(new[:, 0]), columns("corrected")["growth_rate"], rtol=1e-8)

    others = {name: x for name, x in values.items() if name not in coordinates.sites}
    inverse = jax.jit(jax.vmap(coordinates.inverse))
    back, log_jacobian = inverse(new, others)
    for name in coordinates.sites:
        np.testing.assert_allclose(back[name], values[name], rtol=1e-9)
    shifted = [[inverse(new + sign * 1e-5 * unit, others)[0] for sign in (1, -1)] for unit in np.eye(2)]
    jacobian = np.array([[(up[name] - down[name]) / 2e-5 for name in coordinates.sites] for up, down in shifted])
    np.testing.assert_allclose(log_jacobian, np.linalg.slogdet(jacobian.transpose(2, 0, 1))[1], atol=1e-6)


def everyone_somewhere(history):
    """A population with people in every state and group."""
    counts = np.random.default_rng(1).uniform(1, 5, (len(history.states) + 1, 2, 4, 1)).cumsum(axis=2)
    return dynamics.Population(jnp.asarray(100 * counts[0]), tuple(map(jnp.asarray, counts[1:])))


@pytest.mark.parametrize(("variant", "conserved"), [("corrected", True), ("published", False)])
def test_people_change_only_by_entry_and_death(variant, conserved):
    history = natural_history.natural_history(VARIANTS[variant], tuple(range(5)), merge=False)
    assert {art_state for _, art_state in history.states} == set(range(13))
    people, rates = everyone_somewhere(history), dynamics.rates_from(parameter_sets(slice(1)), history)
    change = dynamics.vector_field(jnp.array([2006.0]), people, rates)
    programme = ArtHistory(np.array([2000.0, 2010.0]), np.array([0.0, 0.9]), ((2000, np.inf),))
    schedule = treatment.Schedule(programme, VARIANTS[variant], programme.dates, lag=0.0)
    start_rates = schedule.start_rates(Moment(jnp.array([2009.0]), jnp.array(0)), people, history)
    assert all((start_rates[stage] > 0).all() for stage in range(5))
    change = treatment.started(change, people.infected, start_rates, history)

    everyone = people.susceptible + sum(people.infected)
    young, adults = everyone[:, 2].sum(), everyone[:, 3].sum()
    aids_death_rate = {(4, 0): 0.9735592, (4, 6): 2 * 0.9735592, (4, 12): 2 * 0.9735592}
    aids_death_rate |= {(stage, very_sick): 1.947118 for stage in range(5) for very_sick in (5, 11)}
    aids_deaths = sum(
        aids_death_rate.get(s, 0) * x[:, 3].sum() for s, x in zip(history.states, people.infected, strict=True)
    )
    expected = (0.02261967 + 1 / 35) * young - 0.087318 * (adults - young) - aids_deaths
    assert bool(np.isclose((change.susceptible + sum(change.infected))[:, 3].sum(), expected, rtol=1e-10)) == conserved


def test_merging_states_changes_nothing():
    merged, full = (natural_history.natural_history(CORRECTED, (3, 4), merge) for merge in (True, False))
    assert len(merged.states) == 30 < len(full.states)

    def after_ten_years(history):
        people = jax.scipy.linalg.expm(10 * history.flow)[:, history.states.index((4, natural_history.SUPPRESSING))]
        return (
            people.sum(),
            people @ history.on_art,
            people @ np.array([i.rate for i in history.infectiousness]),
        )

    np.testing.assert_allclose(after_ten_years(merged), after_ten_years(full), rtol=1e-10)


def test_dates_between_steps_become_step_ends():
    setting = epidemic.Setting(CORRECTED, hivjax.load_study().art, earliest_start=1983)
    untreated, treated = epidemic.grids(setting, np.array([1991.37, 2006.81]))
    assert 1991.37 in untreated and {2004.5, 2005.5, 2006.5, 2006.81} <= set(treated)
    assert np.diff(untreated).max() <= 1 / 3 + 1e-9 and np.diff(treated).max() <= 1 / 4 + 1e-9


def test_an_epidemic_that_cannot_grow_is_impossible():
    model = hivjax.load_study().model
    values = {name: np.full(2, parameter.default) for name, parameter in PARAMETERS.items()}
    values["contact_rate"][1] = 0.5  # R0 is proportional to it, and near 5.8 at 3.95
    simulation = jax.jit(jax.vmap(lambda v: calls.simulate(model, v, [Stratum("both", 15, 49, 1990.5)])))(values)
    assert simulation.possible.tolist() == [True, False]
