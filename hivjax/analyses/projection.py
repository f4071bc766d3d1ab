"""Run policies over a fit's draws, each draw paired with its own counterfactual."""

import functools
import json
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from hivjax.analyses import doubt, steps
from hivjax.analyses.projection_result import Projection
from hivjax.analyses.projector import ARMS, Arms, Projector, drawn_prices
from hivjax.analyses.split import COLUMNS, group_of
from hivjax.errors import InputError, suggest
from hivjax.models import accuracy
from hivjax.models.base import Model
from hivjax.policy import economics
from hivjax.policy.futures import Futures
from hivjax.policy.scenario import Headline, Scenario, Series
from hivjax.policy.scenario_files import Scenarios, read_scenarios
from hivjax.priors.parameter import Values
from hivjax.priors.prior import fixed_values
from hivjax.progress import Shown, listening
from hivjax.results.findings import art_shortfall
from hivjax.results.layout import by_element
from hivjax.results.result import Result, as_result, cautions, continued_draws
from hivjax.studies.study import require_float64
from imisjax import Progress
from imisjax.toolkit import Listener

FORMAT_VERSION = 1  # of projection.nc
DRAWS = 1000
_MEASURED_DRAWS = 72  # by which the steps of `outcome_function` are first chosen
_MOST_SPLIT_BYTES = 2e9


def parameter_values(result: Result, count: int | None) -> Values:
    return fixed_values(result.study.priors) | future_draws(result, count)


def future_draws(result: Result, count: int | None = None) -> dict[str, np.ndarray]:
    """A fit's draws, with the elements that its vectors take after the data end.

    This is the one way by which a fit's draws enter a projection or a budget.
    """
    return {name: x[:count] for name, x in continued_draws(result).items()}


def headline_draws(futures: Futures, scenario: Scenario, arms: Arms) -> dict[Headline, np.ndarray]:
    """The draws of each of a scenario's headline outcomes.

    A ratio is left out if some draw has none, as a cost per effect where nothing is gained. It cannot be averaged.
    """
    series = arms["policy"] | arms["impact"]

    def at(quantity: str, year: float) -> np.ndarray:
        return series[quantity][:, scenario.years.index(year)]

    return {
        Headline(name, year): at(name, year)
        for name, year in futures.headlines(scenario)
        if name not in economics.RATIOS or (at(economics.RATIOS[name], year) > economics.NO_EFFECT).all()
        if not (futures.may_be_blank(name, scenario) and np.isnan(at(name, year)).any())
    }


def project(
    fit: Result | str | Path,
    scenarios: Scenarios = None,
    *,
    by: str | Sequence[str] = (),
    draws: int = DRAWS,
    progress: Shown = None,
    allow_unconverged: bool = False,
) -> Projection:
    """Project policies over the draws of a fit, each draw against its own counterfactual.

    Args:
        fit: A fit, or its folder.
        scenarios: A scenario file; a dict of what one would hold; or a list of dicts, one for each scenario.
            The default is the model's own example.
        by: A dimension of your own model, such as "sex", or a list of them. The outcomes are then given for each part
            too, as in `table(split=True)`.
        draws: How many of the fit's draws to use, from the first.
        progress: Progress shows in a terminal or a notebook, unless this is False; or a function, told of each step.
        allow_unconverged: Whether to use a fit that did not converge, which is otherwise refused. Every output
            then says so.
    """
    if draws < 1:
        raise InputError(f"draws is {draws}, but must be at least 1.")
    result = as_result(fit)
    caution = doubt.admit(result, allow_unconverged)
    with listening(progress) as listener:
        dims = [by] if isinstance(by, str) else list(dict.fromkeys(by or ()))
        return _projected(result, scenarios, dims, draws, caution, listener)


def _projected(
    result: Result, scenarios: Scenarios, by: Sequence[str], draws: int, caution: str, progress: Listener
) -> Projection:
    study = result.study
    projector = Projector(study.model)
    futures = projector.futures
    chosen = read_scenarios(scenarios, futures)
    quantities = {name: x for scenario in chosen for name, x in futures.quantities_of(scenario).items()}
    values, splits = parameter_values(result, draws), [futures.split(scenario, by) for scenario in chosen if by]
    if splits:
        _require_room(futures, splits, min(draws, result.data["posterior"].sizes["draw"]))

    progress(Progress("Projection", "compiling the model"))
    groups: dict[str, list[xr.Dataset]] = {arm: [] for arm in ARMS}
    notes = [*cautions(result), *study.model.about.faults]
    each_run = projector(values, [*chosen, *splits])
    for scenario, arms in zip(chosen, each_run, strict=False):
        needed = (x for arm in arms.values() for name, x in arm.items() if not futures.may_be_blank(name, scenario))
        solved = np.all([np.isfinite(x).all(axis=1) for x in needed], axis=0)
        if not solved.all():
            raise InputError(
                f"Scenario '{scenario.name}' could not be solved for {(~solved).sum()} of {len(solved)} draws, whose "
                "epidemics are too explosive for the solver's steps. Check that the fit converged."
            )
        policy, without = ({name: x.mean(axis=0) for name, x in arms[arm].items()} for arm in ARMS[:2])
        notes += [f"in '{scenario.name}', {note}" for note in futures.policies.notes(scenario, policy, without)]
        treated = without.get("fraction_on_art", np.zeros(1))
        if study.art and treated.any():  # so the counterfactual follows the study's programme
            missed = art_shortfall(study.art, np.array(scenario.years), treated)
            notes += [f"without the policy '{scenario.name}', {miss}" for miss in missed]
        for arm, series in arms.items():
            variables = {name: (("draw", "year"), series[name]) for name in quantities if name in series}
            groups[arm].append(xr.Dataset(variables, {"draw": np.arange(len(solved)), "year": list(scenario.years)}))
        progress(Progress("Projection", f"scenario {len(groups['policy'])} of {len(chosen)} done"))
    for scenario, arms in zip(splits, each_run, strict=True):
        for arm, series in _labelled_parts(futures, scenario, arms).items():
            groups.setdefault(group_of(arm), []).append(series)

    names = xr.Variable("scenario", [scenario.name for scenario in chosen])
    data = xr.DataTree.from_dict({arm: xr.concat(parts, names, join="outer") for arm, parts in groups.items()})
    if futures.is_costed(chosen[0]):
        data["uncertain"] = _uncertain(result, chosen, draws)
    about = {
        "format_version": FORMAT_VERSION,
        **{key: result.summary[key] for key in ("title", "model", "variant", "inputs", "settings")},
        "converged": result.converged,
        doubt.CAUTION: caution,
        "notes": notes,
        "caveats": study.caveats,
        "scenarios": {
            s.name: {
                "description": s.description,
                "start": s.start,
                "settings": s.settings,
                "per": s.per,
                "headlines": futures.headlines(s),
            }
            for s in chosen
        },
        "quantities": {name: quantity._asdict() for name, quantity in quantities.items()},
    }
    if splits:
        of_parts = {name: x._asdict() for name, x in futures.quantities_of(splits[0]).items()}
        about["split"] = {"by": list(by), "quantities": of_parts}
    data.attrs["projection"] = json.dumps(about)
    return Projection(data)


def _require_room(futures: Futures, splits: Sequence[Scenario], draws: int) -> None:
    """Refuse a split that has no place in a projection's table, or in memory."""
    by, quantities = splits[0].by, futures.quantities_of(splits[0])
    for dim in (dim for dim in by if dim in (*COLUMNS, doubt.CAUTION, *quantities)):
        raise InputError(f"A projection has its own use for the name '{dim}'. Give that dimension another.")
    parts = math.prod(len(futures.policies.dimensions[dim]) for dim in by)
    size = 8 * 2 * len(quantities) * parts * draws * sum(len(each.years) for each in splits)
    if size > _MOST_SPLIT_BYTES:
        raise InputError(
            f"A split by {' and '.join(by)} would take {size / 1e9:.1f} GB, and the limit is "
            f"{_MOST_SPLIT_BYTES / 1e9:g}. Lower --draws (in Python, draws) to "
            f"{int(draws * _MOST_SPLIT_BYTES / size):,}; or give fewer dimensions or scenarios."
        )


def _labelled_parts(futures: Futures, scenario: Scenario, arms: Arms) -> dict[str, xr.Dataset]:
    """The series of a split scenario in each arm. A part that has no infections has no share of them to avert."""
    dims, labels = ("draw", *scenario.by, "year"), {dim: list(futures.policies.dimensions[dim]) for dim in scenario.by}
    impact, without = dict(arms["impact"]), arms["counterfactual"]
    if "incidence_reduction" in impact:
        impact["incidence_reduction"] = np.where(without["annual_incidence"] > 0, impact["incidence_reduction"], np.nan)
    if (share := "share_of_infections_averted") in impact:
        has_any = without["infections"][..., np.array(scenario.years) > scenario.start].any(axis=-1, keepdims=True)
        impact[share] = np.where(has_any, impact[share], np.nan)
    coords = {"draw": np.arange(len(next(iter(without.values())))), **labels, "year": list(scenario.years)}
    return {
        arm: xr.Dataset({name: (dims, x[name]) for name in futures.quantities_of(scenario) if name in x}, coords)
        for arm, x in (arms | {"impact": impact}).items()
    }


def _uncertain(result: Result, scenarios: Sequence[Scenario], draws: int) -> xr.Dataset:
    """Each draw's estimated parameters and uncertain prices, whose value of information can then be found."""
    estimated = by_element(result.data["posterior"].to_dataset()[list(result.draws(1))])
    columns = {str(name): x.to_numpy()[0, :draws] for name, x in estimated.items()}
    count = min(draws, estimated.sizes["draw"])
    for scenario in scenarios:
        for name, x in drawn_prices(scenario, count).items():
            columns[f"{name} ({scenario.uncertain[name].low:,.10g} to {scenario.uncertain[name].high:,.10g})"] = x
    columns = {name: x for name, x in columns.items() if np.ptp(x) > 0}
    table = np.reshape(list(columns.values()), (len(columns), count))
    return xr.Dataset(
        {"value": (("parameter", "draw"), table)}, {"parameter": np.array(list(columns), str), "draw": np.arange(count)}
    )


def outcome_function(
    fit: Result | str | Path, scenario: Scenarios = None, *, allow_unconverged: bool = False
) -> Callable[..., Series]:
    """Return `f(draw, **settings)`, which gives a policy's series, its impact and `year`.

    The function suits `jax.grad`, `jit` and `vmap`. Its `draw` is one draw of the estimated parameters, and its
    `settings` replace the scenario's, such as `coverage`.

    For a model of your own, each call measures its error, and shortens the steps if it must. Under `jit` or `vmap` it
    cannot, and gives NaN for values that need shorter steps than the scenario's own.

    Args:
        fit: A fit, or its folder.
        scenario: One scenario, in any form that `project` takes. The default is the model's own example.
        allow_unconverged: Whether to use a fit that did not converge, which is otherwise refused.
    """
    result = as_result(fit)
    doubt.admit(result, allow_unconverged)
    study = result.study
    futures, fixed = study.model.futures, fixed_values(study.priors)
    first, *others = read_scenarios(scenario, futures, to_be_varied=True)
    if others:
        place = scenario if isinstance(scenario, str | Path) else "The scenarios"
        raise InputError(f"{place}: there are {1 + len(others)} scenarios. Give one.")
    fewest = Projector(study.model).model_for(parameter_values(result, _MEASURED_DRAWS), first)
    halved = functools.cache(accuracy.halved)  # so that each number of steps is compiled once

    def outcomes(draw: Values, **settings: Any) -> Series:
        require_float64()
        varied = futures.variable(first)
        if unknown := [key for key in settings if key not in varied]:
            raise InputError(f"'{unknown[0]}' is not a setting that can be varied. {suggest(unknown[0], varied)}")
        values = study.model.own({**fixed, **draw})
        chosen = first._replace(settings={**first.settings, **settings})
        arms = (chosen.settings, futures.counterfactual(chosen).settings)
        # Both arms go through one program, which is then compiled once.
        stacked = jax.tree.map(lambda *x: jnp.array(x, float), *map(dict, arms))
        both = _in_enough_steps(fewest, halved, first, values, stacked)
        policy, counterfactual = ({name: x[arm] for name, x in both.items()} for arm in range(2))
        return {"year": jnp.array(first.years), **policy, **futures.impact(policy, counterfactual, chosen)}

    return outcomes


def _in_enough_steps(
    model: Model, halved: Callable[[Model], Model], scenario: Scenario, values: Values, settings: Values
) -> Series:
    """One draw's series under each of the `settings`, which are on a first axis."""

    def solved(model: Model, values: Values, settings: Values) -> Series:
        return jax.vmap(lambda x: model.futures.simulate(values, scenario._replace(settings=x)))(settings)

    while model.about.untested:
        found, finer = (
            solved(model, values, settings),
            solved(halved(model), *jax.lax.stop_gradient((values, settings))),
        )
        blank, held = model.policies.may_be_blank, jax.lax.stop_gradient(found)
        is_accurate = jnp.array([steps.agree(x, finer[name], name in blank) for name, x in held.items()]).all()
        try:
            if is_accurate:
                return found
        except jax.errors.ConcretizationTypeError:  # a product, so that the gradient is NaN too
            return {name: x * jnp.where(is_accurate, 1.0, jnp.nan) for name, x in found.items()}
        steps.require_shorter(model, "The model cannot be solved accurately at these values", "lower the settings")
        model = halved(model)
    return solved(model, values, settings)
