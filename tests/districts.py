"""Districts of examples/regions with made-up posteriors, and the same equations solved by SciPy."""

import functools
import json
from pathlib import Path

import numpy as np
import xarray as xr
from numpyro.distributions import Uniform
from scipy.integrate import solve_ivp

import hivjax
from hivjax.results.nation.estimates import added
from hivjax.results.result import new_result

EXAMPLE = Path(__file__).parents[1] / "examples" / "regions"
STORED = Path(__file__).parent / "stored"
ADULTS = {"Hills": 400_000, "Coast": 900_000}  # in the middle of 2000
START, YEARS, DRAWS = 2006, 5, 64
RANGES = {"transmission": (0, 1), "saturation": (0, 20), "log_seed": (-9, 0), "mortality": (0, 1)}


def made_up(study, draws, **keys):
    """A result of the study whose posterior has these draws."""
    summary = hivjax.load_result(STORED / "format-2").summary
    summary |= {"title": study.title, "priors": dict.fromkeys(draws, ""), "fixed": {}, "parameters": {}, "misfits": []}
    posterior = xr.Dataset({name: (("chain", "draw"), x[None]) for name, x in draws.items()})
    posterior = posterior.assign_coords(chain=[0], draw=np.arange(posterior.sizes["draw"]))
    found = new_result(xr.DataTree.from_dict({"posterior": posterior}), summary | keys, study.recipe)
    found.__dict__["_study"] = study  # so that its model is traced once
    return found


@functools.cache
def study_of(name, adults):
    return hivjax.load_study(
        model=f"{EXAMPLE / 'saturating.py'}:Saturating",
        prevalence=EXAMPLE / "surveys.csv",
        region=name,
        title=name,
        priors={key: Uniform(*limits) for key, limits in RANGES.items()},
        **({"population": {"adults": adults, "year": 2000}} if adults else {}),
    )


def posterior(saturation, seed):
    centres = {"transmission": 0.6, "saturation": saturation, "log_seed": -5.5, "mortality": 0.09}
    rng = np.random.default_rng(seed)
    return {name: x * rng.uniform(0.9, 1.1, DRAWS) for name, x in centres.items()}


@functools.cache
def estimates(sized=True, **keys):
    """Two districts, of which the smaller has about three times the prevalence of the other."""
    draws = {"Hills": posterior(4, 0), "Coast": posterior(14, 1)}
    return added({x: made_up(study_of(x, sized and ADULTS[x]), draws[x], **keys) for x in draws}, 0, {})


def solved(draws, adults, prevention):
    """The susceptible, the infected, and the running totals of infections, deaths and susceptible person-years.

    Each is by level of `prevention`, draw, and year from `START`.
    """
    levels = np.reshape(prevention, (-1, 1))
    seed = np.exp(draws["log_seed"]) + 0 * levels

    def change(_, state, cut):
        well, ill, *_ = state.reshape(5, *seed.shape)
        share = ill / (well + ill)
        new = draws["transmission"] * np.exp(-draws["saturation"] * share) * (1 - cut) * share * well
        deaths = draws["mortality"] * ill
        return np.ravel([0.045 * (well + ill) - new - well / 35, new - deaths - ill / 35, new, deaths, well])

    def run(state, first, dates, cut):
        found = solve_ivp(change, (first, dates[-1]), state.ravel(), t_eval=dates, args=(cut,), rtol=1e-9, atol=1e-12)
        return found.y.reshape(5, *seed.shape, len(dates))

    before = run(np.array([1 - seed, seed, *[0 * seed] * 3]), 1985, [2000.5, START], 0.0)
    after = run(before[..., 1], START, START + np.arange(YEARS + 1), levels)
    return after * adults / before[:2, ..., :1].sum(axis=0)


def with_summary(result, **keys):
    data = result.data.copy()
    data.attrs = {**data.attrs, "summary": json.dumps(json.loads(data.attrs["summary"]) | keys)}
    return result.with_data(data)
