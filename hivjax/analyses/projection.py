"""Run policies over a fit's draws, each draw paired with its own counterfactual."""

import json
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from hivjax.analyses import doubt
from hivjax.analyses.projection_result import ARMS, Projection
from hivjax.errors import InputError, suggest
from hivjax.models import calls
from hivjax.models.base import Model
from hivjax.models.user.audit import Audit
from hivjax.policy import economics
from hivjax.policy.futures import Futures
from hivjax.policy.scenario import Headline, Scenario, Series
from hivjax.policy.scenario_files import Scenarios, read_scenarios
from hivjax.priors.parameter import Values
from hivjax.priors.prior import fixed_values
from hivjax.progress import Shown, listening
from hivjax.results.findings import art_shortfall
from hivjax.results.layout import by_element
from hivjax.results.result import Result, as_result, cautions
from hivjax.studies.study import require_float64
from imisjax import Progress
from imisjax.toolkit import Batched, Listener

FORMAT_VERSION = 1  # of projection.nc
DRAWS = 1000
_MEASURED_DRAWS, SOLVER_TOLERANCE = 72, 0.005

Arms = dict[str, dict[str, np.ndarray]]  # by arm and quantity, each (draw, year)


class Projector:
    """A runner of scenarios that keeps what it compiles, for any scenario and any draws of one model."""

    def __init__(self, model: Model, measured: bool = True) -> None:
        self.futures, self._model = model.futures, model
        self._programs: dict[tuple, Batched] = {}
        self._audit = Audit(model)
        # The bundled models' steps are tested against the most that their scenarios allow. A user's are measured.
        self._finer = Projector(calls.refined(model), measured=False) if measured and model.about.untested else None

    def __call__(self, values: Values, scenarios: Sequence[Scenario]) -> Iterator[Arms]:
        """Yield each scenario's series under the policy and its counterfactual, and the impact.

        `values` has every parameter: an array of draws, or one value if it is fixed.
        """
        values = calls.by_draw(self._model, values)
        counterfactuals: dict[str, dict[str, np.ndarray]] = {}
        for scenario in scenarios:
            without = self.futures.counterfactual(scenario)
            key = repr(without._replace(name="", description=""))
            self._audit.require_sound(values, scenario)
            if key not in counterfactuals:
                self._audit.require_sound(values, without)
                counterfactuals[key] = self._simulate(values, without)
            policy, counterfactual = self._simulate(values, scenario), counterfactuals[key]
            self._check_steps(values, scenario, policy)
            impact = self.futures.impact(policy, counterfactual, scenario)  # pyright: ignore[reportArgumentType]
            yield dict(zip(ARMS, (policy, counterfactual, jax.device_get(impact)), strict=True))

    def _check_steps(self, values: Values, scenario: Scenario, found: Mapping[str, np.ndarray]) -> None:
        if self._finer is None:
            return
        some = {name: x[:_MEASURED_DRAWS] for name, x in values.items()}
        for name, finer in self._finer._simulate(some, scenario).items():
            error = np.abs(found[name][: len(finer)] - finer).max(axis=1)
            if not (error <= SOLVER_TOLERANCE * np.abs(finer).max(axis=1)).all():
                raise InputError(
                    f"Scenario '{scenario.name}' is not solved accurately: with shorter steps, {name} is NaN or moves "
                    f"by over {SOLVER_TOLERANCE:.1%} of its peak. Raise the model's steps_per_year and fit again; or "
                    "lower the scenario's rates. `hivjax check` looks for NaN."
                )

    def _simulate(self, values: Values, scenario: Scenario) -> dict[str, np.ndarray]:
        def one_draw(inputs: tuple[Values, Mapping[str, Any]]) -> Series:
            return self.futures.simulate(inputs[0], scenario._replace(settings=inputs[1]))

        names = sorted(values)
        key = (scenario.program, *names)
        if key not in self._programs:
            self._programs[key] = Batched(one_draw, costly=True)
        count = len(values[names[0]])
        prices = drawn_prices(scenario, count)
        table = np.column_stack([*(values[name].reshape(count, -1) for name in names), *prices.values()])
        _, distinct, copies = np.unique(table, True, True, axis=0)  # a resampled posterior repeats draws
        settings = {name: np.full(len(distinct), float(value)) for name, value in scenario.settings.items()}
        settings |= {name: x[distinct] for name, x in prices.items()}
        series = self._programs[key](({name: values[name][distinct] for name in names}, settings))
        return {name: x[copies.ravel()] for name, x in series.items()}


def drawn_prices(scenario: Scenario, count: int) -> dict[str, np.ndarray]:
    """Draws of each of the scenario's uncertain prices.

    Each is seeded by its name and range, so a draw has the same prices in both arms and in every scenario.
    """
    seeds = {name: zlib.crc32(repr((name, *price)).encode()) for name, price in scenario.uncertain.items()}
    return {name: price.drawn(count, np.random.default_rng(seeds[name])) for name, price in scenario.uncertain.items()}


def parameter_values(result: Result, count: int | None) -> Values:
    return fixed_values(result.study.priors) | future_draws(result, count)


def future_draws(result: Result, count: int | None = None) -> dict[str, np.ndarray]:
    """A fit's draws, with the elements that its vectors take after the data end.

    This is the one way by which a fit's draws enter a projection or a budget.
    """
    draws = result.study.continued(result.draws(), result.summary["settings"]["seed"])
    return {name: x[:count] for name, x in draws.items()}


def headline_draws(futures: Futures, scenario: Scenario, arms: Arms) -> dict[Headline, np.ndarray]:
    """The draws of each of a scenario's headline outcomes.

    A cost per effect is left out if some draw gains nothing: such ratios cannot be averaged.
    """
    series = arms["policy"] | arms["impact"]

    def at(quantity: str, year: float) -> np.ndarray:
        return series[quantity][:, scenario.years.index(year)]

    return {
        Headline(name, year): at(name, year)
        for name, year in futures.headlines(scenario)
        if name not in economics.RATIOS or (at(economics.RATIOS[name], year) > economics.NO_EFFECT).all()
    }


def project(
    fit: Result | str | Path,
    scenarios: Scenarios = None,
    *,
    draws: int = DRAWS,
    progress: Shown = None,
    allow_unconverged: bool = False,
) -> Projection:
    """Project policies over the draws of a fit, each draw against its own counterfactual.

    Args:
        fit: A fit, or its folder.
        scenarios: A scenario file; a dict of what one would hold; or a list of dicts, one for each scenario.
            The default is the model's own example.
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
        return _projected(result, scenarios, draws, caution, listener)


def _projected(result: Result, scenarios: Scenarios, draws: int, caution: str, progress: Listener) -> Projection:
    study = result.study
    projector = Projector(study.model)
    futures = projector.futures
    chosen = read_scenarios(scenarios, futures)
    quantities = {name: x for scenario in chosen for name, x in futures.quantities_of(scenario).items()}

    progress(Progress("Projection", "compiling the model"))
    groups: dict[str, list[xr.Dataset]] = {arm: [] for arm in ARMS}
    notes = [*cautions(result), *study.model.about.faults]
    for scenario, arms in zip(chosen, projector(parameter_values(result, draws), chosen), strict=True):
        solved = np.all([np.isfinite(x).all(axis=1) for series in arms.values() for x in series.values()], axis=0)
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
    data.attrs["projection"] = json.dumps(about)
    return Projection(data)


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
    Audit(study.model).require_sound(calls.by_draw(study.model, parameter_values(result, _MEASURED_DRAWS)), first)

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
        both = jax.vmap(lambda s: futures.simulate(values, first._replace(settings=s)))(stacked)
        policy, counterfactual = ({name: x[arm] for name, x in both.items()} for arm in range(2))
        return {"year": jnp.array(first.years), **policy, **futures.impact(policy, counterfactual, chosen)}

    return outcomes
