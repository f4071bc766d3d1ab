"""Solve scenarios for many draws, in steps that are short enough for them."""

import functools
import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from hivjax.analyses import steps
from hivjax.errors import InputError
from hivjax.models import accuracy, calls
from hivjax.models.base import Model
from hivjax.models.user.audit import Audit
from hivjax.policy.scenario import Scenario, Series
from hivjax.priors.parameter import Values
from hivjax.priors.sites import Draws
from imisjax.toolkit import Batched

ARMS = ("policy", "counterfactual", "impact")

Solution = dict[str, np.ndarray]  # by quantity, each by draw, then any parts of a split, and year
Arms = dict[str, Solution]


class Projector:
    """A runner of scenarios that keeps what it compiles, for any scenario and any draws of one model."""

    def __init__(self, model: Model, measured: bool = True) -> None:
        self.futures, self.model = model.futures, model
        self._programs: dict[tuple, Batched] = {}
        self._audit = Audit(model)
        # The bundled models' steps are tested against the most that their scenarios allow. A user's are measured.
        self._is_measured = measured and model.about.untested

    def __call__(self, values: Values, scenarios: Sequence[Scenario]) -> Iterator[Arms]:
        """Yield each scenario's series under the policy and its counterfactual, and the impact.

        `values` has every parameter: an array of draws, or one value if it is fixed.
        """
        draws, runs = calls.by_draw(self.model, values), self._runs(scenarios)
        solved = self._accurate(draws, runs)[1] if self._is_measured else {}
        for scenario in scenarios:
            keys = _key(scenario), _key(self.futures.counterfactual(scenario))
            for key in (key for key in keys if key not in solved):
                self._audit.require_sound(draws, _whole(runs[key]))
                solved[key] = self._simulate(draws, runs[key])
            policy, counterfactual = (solved[key] for key in keys)
            impact = self.futures.impact(policy, counterfactual, scenario)  # pyright: ignore[reportArgumentType]
            yield dict(zip(ARMS, (policy, counterfactual, jax.device_get(impact)), strict=True))

    def model_for(self, values: Values, scenario: Scenario) -> Model:
        """The model with the steps that these draws need in this scenario and in its counterfactual."""
        if not self._is_measured:
            return self.model
        return self._accurate(calls.by_draw(self.model, values), self._runs([scenario]))[0]

    @functools.cached_property
    def _finer(self) -> "Projector":
        return Projector(accuracy.halved(self.model))

    def _runs(self, scenarios: Sequence[Scenario]) -> dict[str, Scenario]:
        """The scenarios and their counterfactuals, each once."""
        found: dict[str, Scenario] = {}
        for arm in (arm for each in scenarios for arm in (each, self.futures.counterfactual(each))):
            found.setdefault(_key(arm), arm)
        return found

    def _accurate(self, draws: Draws, runs: Mapping[str, Scenario]) -> tuple[Model, dict[str, Solution]]:
        """The model with the fewest steps that are accurate for all the runs, and their solutions.

        All have the same steps, so that they agree before a policy begins, and the parts of a split add up.
        """
        self._audit.require_balance()
        projector, found = self, {key: self._simulate(draws, run) for key, run in runs.items()}
        while True:
            finer = {key: projector._finer._simulate(draws, run) for key, run in runs.items()}
            fault = self._difference(runs, found, finer)
            if not fault or steps.is_finest(projector.model):  # steps that are too long would mislead the audit
                fault = projector._overshoot(draws, runs) or fault
            if not fault:
                return projector.model, found
            steps.require_shorter(projector.model, fault, "lower the scenario's rates")
            projector, found = projector._finer, finer

    @np.errstate(all="ignore")
    def _difference(self, runs: Mapping[str, Scenario], found: Mapping[str, Solution], finer: Mapping) -> str:
        """The first series that shorter steps change, in words; or "", if none does."""
        for key, run in runs.items():
            for name, x in found[key].items():
                if not steps.agree(x, finer[key][name], self.futures.may_be_blank(name, run)):
                    return f"Scenario '{run.name}' cannot be solved accurately: {name} is NaN or depends on the steps"
        return ""

    def _overshoot(self, draws: Draws, runs: Mapping[str, Scenario]) -> str:
        """What goes below zero for want of steps, in words; or "". Anything else that goes below zero is refused."""
        for run in self._runs([_whole(run) for run in runs.values()]).values():
            if found := self._audit.under(draws, run):
                if found.share_by_equations == found.share or (found.cause != "steps" and steps.is_finest(self.model)):
                    raise InputError(f"Scenario '{run.name}' cannot be projected: {found.in_words('the draws')}.")
                return f"Scenario '{run.name}' cannot be solved accurately: {found.first}"
        return ""

    def _simulate(self, values: Values, scenario: Scenario) -> Solution:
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


def _whole(scenario: Scenario) -> Scenario:
    """The scenario as the audit needs it, which is the same for all its splits and ranges of prices."""
    return scenario._replace(by=(), uncertain={}, per="", is_part=False)


def _key(scenario: Scenario) -> str:
    return repr(scenario._replace(name="", description=""))


def drawn_prices(scenario: Scenario, count: int) -> dict[str, np.ndarray]:
    """Draws of each of the scenario's uncertain prices.

    Each is seeded by its name and range, so a draw has the same prices in both arms and in every scenario.
    """
    seeds = {name: zlib.crc32(repr((name, *price)).encode()) for name, price in scenario.uncertain.items()}
    return {name: price.drawn(count, np.random.default_rng(seeds[name])) for name, price in scenario.uncertain.items()}
