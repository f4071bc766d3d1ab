"""Outcomes of programmes that act on any model's levers."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hivjax.analyses import steps
from hivjax.errors import Inaccurate, InputError
from hivjax.inputs.reading.text import Source
from hivjax.models import accuracy, calls
from hivjax.models.base import Model
from hivjax.models.user.audit import Audit
from hivjax.policy import costs
from hivjax.policy.outcomes import BLOCK, OUTCOMES, Bought, Outcomes, taken
from hivjax.policy.programmes import Fundable, FundedProgramme, Programmes, on_curve, read_programmes
from hivjax.policy.scenario import Choice, Lever, Scenario, Series
from hivjax.policy.scenario_files import scenario_of
from imisjax.toolkit import Batched

_INSIDE = 1e-9  # the share of the budget added to all spending, to keep each lever off any kink at zero
_AS_FITTED = 0.01  # the share by which an outcome under current spending may differ from the fit's


class Cases(NamedTuple):
    parameters: Mapping[str, np.ndarray]
    adults: np.ndarray  # what multiplies the counts, if the model gives them per adult
    curves: list[dict[str, np.ndarray]]  # by programme
    ranges: dict[str, np.ndarray]  # by funded lever: its level when off, and its highest
    burden: np.ndarray  # each outcome, under current spending
    is_as_fitted: np.ndarray  # whether to run a projection's counterfactual, whatever is spent

    @property
    def size(self) -> int:
        return len(self.adults)

    def level(self, programme: FundedProgramme, index: int, lever: str, money: Any) -> Array:
        numbers, (off, highest) = self.curves[index], self.ranges[lever]
        ends = numbers.get("unfunded", off), numbers.get("saturation", highest)
        return on_curve(programme, numbers, ends, off, money)

    def bought(self, file: Programmes, index: int, populations: Sequence[str], money: np.ndarray) -> Bought:
        programme = file.each[index]
        lever, years = programme.acts_on[0], file.years if programme.curve == "cumulative" else 1
        label = f"{lever}, {file.start + file.years:g}" if programme.curve == "cumulative" else lever
        levels = np.asarray(self.level(programme, index, lever, years * money[:, None]))
        return Bought(label, "proportion" if self.ranges[lever][1, 0] == 1 else "number", levels)


def read_for_levers(source: Source, model: Model) -> Programmes:
    policies = model.policies
    file = read_programmes(source, Fundable(policies.levers, model.about.first_date))
    if not any(programme.acts_on for programme in file.each):
        raise InputError(
            f"{source.path}: no programme acts on the model. Give one a curve, and acts_on with any of its levers: "
            f"{', '.join(policies.levers)}."
        )
    for programme in file.each:
        place = f"{source.path}, programme {programme.name}"
        if programme.curve == "cumulative" and not policies.by_year:
            raise InputError(f'{place}: this model\'s levers cannot change from year to year. Use curve = "new".')
        if programme.curve == "cumulative" and programme.current > 0:
            raise InputError(
                f"{place}: what its current spending buys is already in the fit, and would be counted twice. Write "
                "current = 0, and leave that money out of the budget."
            )
        for name in programme.acts_on:
            _check_curve(programme, name, policies.levers[name], place)
    return file


def _check_curve(programme: FundedProgramme, name: str, lever: Lever, place: str) -> None:
    """Refuse a cost-outcome curve that cannot act on its lever.

    Both ends of every range are tried, so that whether a file is accepted does not rest on the seed.
    """
    numbers = programme.numbers
    if not lever.lowest <= lever.off <= lever.highest and not (
        programme.curve != "saturating" and "unfunded" in numbers
    ):
        raise InputError(
            f'{place}: {name} has no level of its own while it is off. Use curve = "new", and give its level with no '
            "money as unfunded."
        )
    if programme.curve == "linear":
        if lever.off + (programme.floor - programme.current) / numbers["cost_scale"].low < lever.lowest - 1e-9:
            raise InputError(
                f"{place}: the fit holds what current spending buys, and a cut to its floor would take {name} below "
                f'{lever.lowest:g}. Write floor = "current".'
            )
        return
    pairs = list(itertools.product(numbers.get("unfunded", [lever.off]), numbers["saturation"]))
    if all(unfunded == saturation for unfunded, saturation in pairs):
        raise InputError(f"{place}: its saturation is its unfunded level, so no money would change {name}. Move it.")
    if programme.curve == "saturating" and not all(min(each) < lever.off < max(each) for each in pairs):
        raise InputError(
            f"{place}: current spending gives {name} its level in the fit, {lever.off:g}, which must lie between "
            "unfunded and saturation over all their range. Move those; or, for money on top of the present, use "
            'curve = "new" and current = 0.'
        )


def _scenario(model: Model, file: Programmes) -> Scenario:
    """The budget's scenario, with each funded lever at its furthest.

    The model can then refuse levers that clash or would do nothing.
    """
    policies, place = model.policies, f"{file.source.path}, [scenario]"
    furthest = {}
    for programme in file.each:
        for name in programme.acts_on:
            off, highest = policies.levers[name].off, policies.levers[name].highest
            reach = programme.numbers.get("saturation") or [min(highest, off + 1e12)]
            furthest[name] = max(reach, key=lambda level, off=off: abs(level - off))
    for key in file.scenario:
        if key in furthest:
            raise InputError(f"{place}: {key} is set by a programme's money. Remove it from here.")
        if key in (*policies.timing, "name", costs.TABLE, costs.DISCOUNT_RATE) and key not in policies.levers:
            raise InputError(
                f"{place}: a budget has no use for {key}. Its start, years and discount_rate go at the top of the "
                "file, and its prices are in the programmes' curves."
            )
    keys = {"name": "budget", **policies.as_fitted, **file.scenario, **furthest}
    model.futures.check_budget_keys(keys, place)
    keys |= {"start_year": file.start, "horizon": file.years}
    scenario = scenario_of(keys, model.futures, place, sized=True)
    for key in (key for key in (*furthest, *file.scenario) if key in scenario.idle):
        raise InputError(f"{file.source.path}: {key} can have no effect, because {scenario.idle[key]}.")
    return model.futures.discounted_at(scenario, file.discount_rate)


class LeverOutcomes(Outcomes):
    def __init__(self, model: Model, programmes: Programmes, gradient_block: int = BLOCK) -> None:
        super().__init__(programmes, gradient_block, populations=model.about.populations, tune=model.about.tune)
        self.model = model
        self._scenario, policies = _scenario(model, programmes), model.policies
        self._audit = Audit(model)
        self._audit.require_balance()
        self.names = [name for name in OUTCOMES if name != "qalys" or "qaly" in model.futures.effects]
        self.counts_art, self.buys_art = model.futures.art_years is not None, policies.buys_art
        chosen = {key: option.default for key, option in policies.choices.items() if isinstance(option, Choice)}
        chosen = ", ".join(f"{key} = {x}" for key, x in {**chosen, **policies.as_fitted, **programmes.scenario}.items())
        self.notes = [*model.about.faults, *([f"every plan is run with {chosen}"] if chosen else [])]

    def cases(self, values: Mapping[str, Any], rng: np.random.Generator | None) -> Cases:
        draws, policies = calls.by_draw(self.model, values), self.model.policies
        count = len(next(iter(draws.values())))
        adults = Batched(lambda x: jnp.asarray(self.model.futures.size(x, self._scenario), float), (BLOCK, 1))(draws)
        funded = {name: policies.levers[name] for each in self.programmes.each for name in each.acts_on}
        ranges = {name: np.tile([[float(x.off)], [float(x.highest)]], count) for name, x in funded.items()}
        parameters = {name: np.moveaxis(x, 0, -1) for name, x in draws.items()}
        no_burden = np.zeros((len(OUTCOMES), count))
        cases = Cases(parameters, adults, self.curves(count, rng), ranges, no_burden, np.zeros(count, bool))
        return cases._replace(burden=self._at_current_spending(cases))

    def _at_current_spending(self, cases: Cases) -> Float[np.ndarray, "outcome draw"]:
        current = np.tile([each.current for each in self.programmes.each], (1, self.programmes.years, 1))
        return self.totals(cases, current)[:, 0]

    def notes_on_current(self, cases: Any) -> list[str]:
        some = taken(cases, slice(BLOCK))
        as_fitted = self._at_current_spending(some._replace(is_as_fitted=np.ones(some.size, bool)))
        gaps = [
            f"{abs(now / fitted - 1):.0%} {'more' if now > fitted else 'fewer'} {name}"
            for name, now, fitted in zip(OUTCOMES[:2], some.burden.mean(axis=1), as_fitted.mean(axis=1), strict=False)
            if abs(now - fitted) > _AS_FITTED * fitted > 0
        ]
        if not gaps:
            return []
        return [
            f"with current spending there are {' and '.join(gaps)} than in the fitted epidemic, and the plan's gains "
            "are measured from there. If that is not meant, change [scenario], or a programme's `unfunded`: its "
            "lever's level with no money"
        ]

    def _settings(self, cases: Cases, spending: Array) -> dict[str, Array]:
        """The scenario's settings, with each funded lever at the level that its money buys."""
        policies, file = self.model.policies, self.programmes
        settings = {key: jnp.full(cases.size, x, float) for key, x in self._scenario.settings.items()}
        # With no money a lever may sit on a kink, such as max(level, 0), where JAX gives the mean of the two slopes.
        spending += _INSIDE * jax.lax.stop_gradient(spending.sum(axis=1, keepdims=True))
        so_far = jnp.cumsum(spending, axis=0) - spending / 2  # by the middle of each year
        for index, programme in enumerate(file.each):
            money = (so_far if programme.curve == "cumulative" else spending)[:, index]
            money = money if policies.by_year else money.mean(axis=0)
            settings |= {name: cases.level(programme, index, name, money) for name in programme.acts_on}
        for key, off in self.model.futures.counterfactual(self._scenario).settings.items():
            if key in cases.ranges or off != self._scenario.settings[key]:
                settings[key] = jnp.where(cases.is_as_fitted, off, settings[key])
        return settings

    def _course(self, cases: Cases, spending: Array) -> Series:
        policies = self.model.policies
        series = policies.course(cases.parameters, self._settings(cases, spending), self._scenario)
        return series | {name: series[name] * cases.adults for name in policies.per_adult}

    def future(self, cases: Cases, spending: Array) -> Float[Array, "total draw"]:
        series, weights = self._course(cases, spending), costs.discounts(self._scenario, self.programmes.discount_rate)

        def total(name: str) -> Array:
            if f"discounted_{name}" in series:
                return series[f"discounted_{name}"][-1]
            return weights @ series[name] if name in series else jnp.zeros(cases.size)

        on_art = self.model.futures.art_years
        art_years = costs.discounts(self._scenario, 0.0) @ series[on_art] if on_art else jnp.zeros(cases.size)
        return jnp.stack([*map(total, OUTCOMES), art_years])

    def check_people(self, cases: Any, spending: np.ndarray, name: str) -> None:
        draws = {key: np.moveaxis(x, -1, 0) for key, x in cases.parameters.items()}
        money = jnp.repeat(jnp.asarray(spending, float)[..., None], cases.size, axis=-1)
        if found := self._audit.under(draws, self._scenario, self._settings(cases, money)):
            if found.share_by_equations < found.share:
                raise Inaccurate(f"Under {name}, {found.first}.")
            raise InputError(f"No budget can be planned: under {name}, {found.in_words('the draws')}.")

    def check_steps(self, cases: Any, spending: np.ndarray) -> None:
        if self.model.about.untested:
            found, finer = self.totals(cases, spending), self._finer.totals(cases, spending)
            if (np.abs(found - finer) > steps.TOLERANCE * np.abs(finer)).any():
                raise Inaccurate("At some spending, an outcome depends on the solver's steps.")

    @functools.cached_property
    def _finer(self) -> "LeverOutcomes":
        return LeverOutcomes(accuracy.halved(self.model), self.programmes)
