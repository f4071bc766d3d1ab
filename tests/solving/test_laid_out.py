"""Models of random shapes give the same numbers and slopes laid out as they do plainly, with no help from the guard."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from declaring import at, model_of

from hivjax import DeclaredModel, Parameter
from hivjax import declare as d
from hivjax.models import calls
from imisjax import CompilerWarning
from imisjax.runtime.parallel import Blocked, with_gradients

FUNCTIONS = (
    jnp.tanh,
    jnp.sqrt,
    jax.nn.softplus,
    jax.nn.relu,
    lambda x: jnp.where(x > 0.3, x, 0.3),
    jnp.sin,
    lambda x: x**1.5,
)


def random_model(seed):
    rng = np.random.default_rng(seed)
    sizes = {dim: int(rng.choice([1, 2, 3, 8])) for dim in ("place", "risk", "stage")}
    labels = {dim: [f"{dim}{i}" for i in range(size)] for dim, size in sizes.items()}
    labels |= {"age": ["15-24", "25-34", "35-49"], "knot": [2001, 2003, 2006]}
    shared = [dim for dim in ("age", "place", "risk") if rng.random() < 0.5]
    dims = {"well": shared} | {x: shared + ["stage"] * (rng.random() < 0.6) for x in ("ill", "treated")}
    dims = {name: [str(dim) for dim in rng.permutation(each)] for name, each in dims.items()}

    def numbers(rng, along):
        along = {dim: labels[dim] for dim in along}
        return d.table(rng.uniform(0.2, 1, [len(x) for x in along.values()]), **along).plain()

    class Random(DeclaredModel):
        first_date, dimensions = 2000, labels
        compartments = {
            "well": d.Uninfected(*dims["well"]),
            "ill": d.Infected(*dims["ill"]),
            "treated": d.OnArt(*dims["treated"]),
        }
        parameters = {"a": Parameter("", 0.5), "b": Parameter("", 0.5), "walk": Parameter("", 0.1, dims=("knot",))}

        def initial_state(self, p):
            rng = np.random.default_rng(seed)
            return {"well": 1000 * numbers(rng, dims["well"]), "ill": 100 * p["b"] * numbers(rng, dims["ill"])}

        def flows(self, year, people, p):
            rng = np.random.default_rng(seed)

            def rate(name):
                found = numbers(rng, [dim for dim in dims[name] if rng.random() < 0.5])
                factors = (p["a"], p["b"], d.scale_up(year, 2003 + p["a"], 2), d.Series({2001: 0.5, 2004: 1})(year))
                factors += (jnp.exp(d.random_walk(year, p["walk"])), jnp.exp(d.spline(year, p["walk"])))
                factors += (
                    people.infected / people.everyone if set(shared) == set(people.of_kind(d.Infected).axes) else 1.0,
                )
                for factor in (x for x in factors if rng.random() < 0.25):
                    found = found * factor
                return d.apply(FUNCTIONS[rng.integers(len(FUNCTIONS))], found) if rng.random() < 0.3 else found

            def into(source, target):
                return {"stage": labels["stage"][-1]} if "stage" in set(dims[target]) - set(dims[source]) else {}

            mixing = [
                d.table(
                    rng.dirichlet(np.ones(len(labels[x])), len(labels[x])), **{x: labels[x], f"partner_{x}": labels[x]}
                )
                for x in shared
                if rng.random() < 0.6
            ]
            force = p["a"] * people.exposure({"ill": rate("ill"), "treated": 0.1}, mixing) / 4
            flows = {
                "infections": d.Infection("well", "ill", force, into=into("well", "ill")),
                "starts": d.Transition("ill", "treated", rate("ill"), into=into("ill", "treated")),
                "deaths": d.HivDeath("ill", rate("ill")),
            }
            if rng.random() < 0.3:
                flows["starts"] = d.Treatment(
                    "ill", "treated", d.Series({2001: 0, 2008: 5}), into=into("ill", "treated")
                )
            optional = {
                "entrants": d.Entry("well", 30 * numbers(rng, shared) * p["b"]),
                "stops": d.Transition("treated", "ill", rate("treated"), into=into("treated", "ill")),
                "leavers": d.Exit(d.EVERYONE, 0.05),
            }
            optional |= {"ageing": d.Ageing()} if "age" in shared else {}
            optional |= {"onwards": d.Progression("ill", "stage", p["b"])} if "stage" in dims["ill"] else {}
            optional |= {"moves": d.Move("well", rate("well"), into={"risk": "risk0"})} if "risk" in shared else {}
            return flows | {name: flow for name, flow in optional.items() if rng.random() < 0.7}

    measures = [x for x in ("prevalence", "on_art", "starts", "incidence", "hiv_deaths") if rng.random() < 0.6] or [
        "plhiv"
    ]
    return model_of(Random), [at(date, x) for x in measures for date in (2000.0, 2003.5, 2007.25)[rng.integers(2) :]]


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 24))])
def test_the_layout_changes_no_number_and_no_slope(seed):
    (model, strata), rng = random_model(seed), np.random.default_rng(0)
    draws = {name: rng.uniform(0.1, 0.9, (72, *shape.sizes)) for name, shape in calls.shapes(model).items()}

    def total(values):
        return jnp.log1p(calls.simulate(model, values, strata).values) @ np.linspace(1, 2, len(strata))

    expected = Blocked(lambda block: with_gradients(total, block), quickly=True)(draws)
    with warnings.catch_warnings():
        warnings.simplefilter("error", CompilerWarning)
        values = Blocked(jax.vmap(total), tunable=True, large=True)(draws)
        both = Blocked(lambda block: with_gradients(total, block), tunable=True, vouch=lambda *_: True, large=True)(
            draws
        )
    is_stable = np.isfinite(expected[0])  # some random rates are too fast for the steps
    assert is_stable.mean() > 0.9
    for found, wanted in zip(jax.tree.leaves((values, both)), jax.tree.leaves((expected[0], expected)), strict=True):
        np.testing.assert_allclose(found[is_stable], wanted[is_stable], rtol=1e-8, atol=1e-10, equal_nan=False)
