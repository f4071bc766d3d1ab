"""Run policies over a fit's draws, each draw paired with its own counterfactual."""

import functools
import json
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from hivjax.analyses import doubt, regional, steps
from hivjax.analyses.projection_result import Projection, with_regions
from hivjax.analyses.projector import ARMS, Arms, Projector, drawn_prices
from hivjax.analyses.split import COLUMNS, group_of
from hivjax.errors import InputError, suggest
from hivjax.inputs.reading.notes import listed
from hivjax.models import accuracy
from hivjax.models.base import Model
from hivjax.policy import economics
from hivjax.policy.futures import Futures
from hivjax.policy.regional_files import described_together, read_regional_scenarios
from hivjax.policy.scenario import Headline, Quantity, Scenario, Series
from hivjax.policy.scenario_files import Scenarios, read_scenarios
from hivjax.priors.parameter import Values
from hivjax.priors.prior import fixed_values
from hivjax.progress import Shown, listening
from hivjax.results.findings import art_shortfall
from hivjax.results.layout import by_element
from hivjax.results.nation.estimates import Estimates
from hivjax.results.opening import AnyFit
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
    fit: AnyFit,
    scenarios: Scenarios = None,
    *,
    by: str | Sequence[str] = (),
    draws: int = DRAWS,
    progress: Shown = None,
    allow_unconverged: bool = False,
) -> Projection:
    """Project policies over the draws of a fit, each draw against its own counterfactual.

    Args:
        fit: A fit, or its folder. One of several regions gives their total, and each of them in `regions`.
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
    found, dims = regional.opened(fit), [by] if isinstance(by, str) else list(dict.fromkeys(by or ()))
    if isinstance(found, Estimates):
        cautions_of = {name: doubt.admit(result, allow_unconverged) for name, result in found.paired.items()}
        with listening(progress) as listener:
            return _of_regions(found, scenarios, dims, draws, cautions_of, listener)
    caution = doubt.admit(found, allow_unconverged)
    with listening(progress) as listener:
        futures = found.study.model.futures
        runs = _solved(found, read_scenarios(scenarios, futures), dims, draws, listener)
        return _of_one(found, runs, draws, caution)


class _Runs(NamedTuple):
    """The solved scenarios of one region, or of a total."""

    futures: Futures
    whole: list[tuple[Scenario, Arms]]
    split: list[tuple[Scenario, Arms]]  # the same scenarios by some dimensions, if that was asked for
    notes: list[str]


def _solved(
    result: Result, chosen: Sequence[Scenario], by: Sequence[str], draws: int, progress: Listener, region: str = ""
) -> _Runs:
    study, where = result.study, f"{region}: " if region else ""
    projector = Projector(study.model)
    futures = projector.futures
    values, splits = parameter_values(result, draws), [futures.split(scenario, by) for scenario in chosen if by]
    if splits:
        _require_room(futures, splits, min(draws, result.data["posterior"].sizes["draw"]))

    progress(Progress("Projection", f"{where}compiling the model"))
    whole, notes = [], [*cautions(result), *study.model.about.faults]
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
        whole.append((scenario, arms))
        progress(Progress("Projection", f"{where}scenario {len(whole)} of {len(chosen)} done"))
    return _Runs(futures, whole, list(zip(splits, each_run, strict=True)), notes)


def _of_one(result: Result, runs: _Runs, draws: int, caution: str) -> Projection:
    fit = {key: result.summary[key] for key in ("title", "model", "variant", "inputs", "settings")}
    fit |= {"converged": result.converged, doubt.CAUTION: caution, "caveats": result.study.caveats}
    return _assembled(runs, fit, _uncertain(result, runs, draws))


def _of_regions(
    estimates: Estimates,
    scenarios: Scenarios,
    by: Sequence[str],
    draws: int,
    cautions_of: Mapping[str, str],
    progress: Listener,
) -> Projection:
    results, summary = estimates.paired, estimates.summary
    futures = {name: result.study.model.futures for name, result in results.items()}
    chosen, (name, first) = read_regional_scenarios(scenarios, futures), next(iter(futures.items()))
    if by:
        count = min(draws, results[name].data["posterior"].sizes["draw"])
        _require_room(first, [first.split(x, by) for x in chosen[name]], count, regions=len(results))
    for dim in by:
        if any(
            list(x.policies.dimensions.get(dim, ())) != list(first.policies.dimensions[dim]) for x in futures.values()
        ):
            raise InputError(
                f"The regions differ in their labels of {dim}, so their parts cannot be added up. "
                "Split each region's own fit."
            )
    runs, regions, uncertain = {}, {}, {}
    for name, result in results.items():
        try:
            runs[name] = _solved(result, chosen[name], by, draws, progress, name)
        except InputError as error:
            raise InputError(f"For {name}: {error}") from None
        regions[name] = _of_one(result, runs[name], draws, cautions_of[name])
        uncertain |= _uncertain(result, runs[name], draws, name, summary["shared"])

    total = _total(runs)
    fit = {key: summary[key] for key in ("title", "model", "variant", "settings", "converged", doubt.CAUTION)}
    fit["inputs"] = regional.inputs_of(estimates)
    fit["caveats"] = regional.gathered({name: result.study.caveats for name, result in results.items()})
    total = total._replace(notes=[*regional.warnings_of_the_sum(estimates), *total.notes])
    return with_regions(_assembled(total, fit, uncertain), summary["whole"], regions)


def _total(runs: Mapping[str, _Runs]) -> _Runs:
    """The sum of the regions' runs, with a note of the quantities that it lacks."""
    futures = next(iter(runs.values())).futures

    def added(alike: Sequence[tuple[Scenario, Arms]]) -> tuple[Scenario, Arms]:
        scenarios = {name: scenario for name, (scenario, _) in zip(runs, alike, strict=True)}
        scenario = _of_them_all(scenarios)
        return scenario, regional.summed(futures, scenario, [arms for _, arms in alike])

    whole = list(map(added, zip(*(each.whole for each in runs.values()), strict=True)))
    split = list(map(added, zip(*(each.split for each in runs.values()), strict=True)))
    notes, given = regional.gathered({name: each.notes for name, each in runs.items()}), _quantities(futures, whole)
    of_regions = dict.fromkeys(name for each in runs.values() for name in _quantities(each.futures, each.whole))
    if lacking := [name for name in of_regions if name not in given]:
        notes.append(
            f"the total leaves out {listed(lacking, len(lacking))}, since the model gives no denominators by which to "
            "weight the regions. Each region has its own"
        )
    return _Runs(futures, whole, split, notes)


def _of_them_all(scenarios: Mapping[str, Scenario]) -> Scenario:
    """The scenario of a total. It has the settings in which the regions agree, and says what is done in each."""
    first = next(iter(scenarios.values()))
    alike = {key: x for key, x in first.settings.items() if all(s.settings.get(key) == x for s in scenarios.values())}
    by_region = {key: {name: s.settings.get(key) for name, s in scenarios.items()} for key in first.settings}
    return first._replace(description=described_together(scenarios), settings=by_region | alike)


def _quantities(futures: Futures, runs: Sequence[tuple[Scenario, Arms]]) -> dict[str, Quantity]:
    """The quantities that these runs have."""
    return {
        name: quantity
        for scenario, arms in runs
        for name, quantity in futures.quantities_of(scenario).items()
        if not scenario.is_part or any(name in series for series in arms.values())
    }


def _assembled(runs: _Runs, fit: Mapping[str, Any], uncertain: Mapping[str, np.ndarray]) -> Projection:
    """The projection that holds these runs, with what is said of their `fit`."""
    futures, chosen = runs.futures, [scenario for scenario, _ in runs.whole]
    quantities, count = _quantities(futures, runs.whole), len(next(iter(runs.whole[0][1]["policy"].values())))
    groups: dict[str, list[xr.Dataset]] = {arm: [] for arm in ARMS}
    for scenario, arms in runs.whole:
        for arm, series in arms.items():
            variables = {name: (("draw", "year"), series[name]) for name in quantities if name in series}
            groups[arm].append(xr.Dataset(variables, {"draw": np.arange(count), "year": list(scenario.years)}))
    for scenario, arms in runs.split:
        for arm, series in _labelled_parts(futures, scenario, arms).items():
            groups.setdefault(group_of(arm), []).append(series)

    names = xr.Variable("scenario", [scenario.name for scenario in chosen])
    data = xr.DataTree.from_dict({arm: xr.concat(parts, names, join="outer") for arm, parts in groups.items()})
    if futures.is_costed(chosen[0]):
        table = np.reshape(list(uncertain.values()), (len(uncertain), count))
        labels = {"parameter": np.array(list(uncertain), str), "draw": np.arange(count)}
        data["uncertain"] = xr.Dataset({"value": (("parameter", "draw"), table)}, labels)
    about = {
        "format_version": FORMAT_VERSION,
        **fit,
        "notes": runs.notes,
        "scenarios": {
            s.name: {
                "description": s.description,
                "start": s.start,
                "settings": s.settings,
                "per": s.per,
                "headlines": [x for x in futures.headlines(s) if x.quantity in quantities],
            }
            for s in chosen
        },
        "quantities": {name: quantity._asdict() for name, quantity in quantities.items()},
    }
    if runs.split:
        of_parts = {name: x._asdict() for name, x in _quantities(futures, runs.split[:1]).items()}
        about["split"] = {"by": list(runs.split[0][0].by), "quantities": of_parts}
    data.attrs["projection"] = json.dumps(about)
    return Projection(data)


def _require_room(futures: Futures, splits: Sequence[Scenario], draws: int, regions: int = 0) -> None:
    """Refuse a split that has no place in a projection's table, or in memory."""
    by, quantities = splits[0].by, futures.quantities_of(splits[0])
    taken = (*COLUMNS, doubt.CAUTION, *quantities, *([regional.REGION] if regions else []))
    for dim in (dim for dim in by if dim in taken):
        raise InputError(f"A projection has its own use for the name '{dim}'. Give that dimension another.")
    parts = math.prod(len(futures.policies.dimensions[dim]) for dim in by)
    size = 8 * 2 * len(quantities) * parts * draws * sum(len(each.years) for each in splits)
    size *= 1 + 3 * regions  # each region has the two terms of its ratios too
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


def _uncertain(
    result: Result, runs: _Runs, draws: int, region: str = "", shared: Collection[str] = ()
) -> dict[str, np.ndarray]:
    """Each draw's estimated parameters and uncertain prices, whose value of information can then be found.

    In a total, a parameter that is not `shared` is named for its `region`.
    """
    if not runs.futures.is_costed(runs.whole[0][0]):
        return {}
    estimated, columns = by_element(result.data["posterior"].to_dataset()[list(result.draws(1))]), {}
    for name, x in estimated.items():
        is_own = region and str(name).partition("[")[0] not in shared
        columns[f"{name} ({region})" if is_own else str(name)] = x.to_numpy()[0, :draws]
    for scenario, _ in runs.whole:
        for name, x in drawn_prices(scenario, min(draws, estimated.sizes["draw"])).items():
            price = scenario.uncertain[name]
            columns[f"{name} ({price.low:,.10g} to {price.high:,.10g})"] = x
    return {name: x for name, x in columns.items() if np.ptp(x) > 0}


def outcome_function(
    fit: Result | str | Path, scenario: Scenarios = None, *, allow_unconverged: bool = False
) -> Callable[..., Series]:
    """Return `f(draw, **settings)`, which gives a policy's series, its impact and `year`.

    The function suits `jax.grad`, `jit` and `vmap`. Its `draw` is one draw of the estimated parameters, and its
    `settings` replace the scenario's, such as `coverage`.

    It has reverse-mode first derivatives in the parameters, `coverage`, `rate`, `adults` and `start_year`. The start
    may be up to a year before the scenario's, or any later date, but effects are still counted from the scenario's. In
    Eaton & Hallett's model with constant initiation, a `rate` adds to the one that `coverage` implies.

    For a model of your own, each call measures its error, and shortens the steps if it must. Under `jit` or `vmap` it
    cannot, and gives NaN for values that need shorter steps than the scenario's own.

    Args:
        fit: The fit of one region, or its folder.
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
