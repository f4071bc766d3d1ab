"""The one place from which a check, a fit, a projection and a budget ask whether a model's people add up."""

import math
from collections.abc import Callable, Hashable, Mapping
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hivjax import wording
from hivjax.errors import InputError
from hivjax.models import calls
from hivjax.models.base import Model
from hivjax.models.user.audit import balance, below_zero, yearly
from hivjax.models.user.audit.below_zero import BelowZero
from hivjax.models.user.compartmental.adapter import Adapter
from hivjax.models.user.declared.adapter import Declared
from hivjax.policy.scenario import Scenario
from hivjax.priors.sites import Draws
from imisjax.toolkit import Blocked

_FEW = 240  # draws, for which optimising a program would take longer than it saves


@cache
def _contradictions(adapter: type[Adapter]) -> tuple[str, ...]:
    return () if issubclass(adapter, Declared) else balance.contradictions(adapter.equations)  # a declared one has none


class Audit:
    """Checks that the people in a researcher's own model add up.

    An audit keeps what it has compiled. It does nothing for a bundled model, which the project's tests vouch for. In
    its methods, `draws` has each of the model's parameters, with the draws on the first axis.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self._programs: dict[Hashable, Blocked] = {}

    def contradictions(self) -> list[str]:
        """The contradictions between the counts and equations of a `CompartmentalModel`, whatever its parameters."""
        return list(_contradictions(type(self._model))) if isinstance(self._model, Adapter) else []

    def in_the_past(self, draws: Draws, first: float, last: float) -> tuple[BelowZero | None, list[str]]:
        """What goes below zero by the `last` date, with no policy; and the contradictions that only a run can show.

        A model that has no first date is run from the `first`.
        """
        model = self._model
        if not model.about.untested:
            return None, []
        if isinstance(model, Adapter):
            crossings = self._run(last, partial(below_zero.in_the_fit, calls.refined(model), last), model.own(draws))
            return below_zero.summarised(crossings), []
        first = model.about.first_date if math.isfinite(model.about.first_date) else first
        dates, groups = yearly.dates_and_groups(model, first, last)
        if not groups:
            return None, []
        counts = self._run((first, last), partial(yearly.counted, model, dates, groups), model.own(draws))
        crossings = below_zero.of_counts(counts, dates, model.about.may_be_negative)
        return below_zero.summarised(crossings), yearly.contradictions(counts, dates)

    def under(self, draws: Draws, scenario: Scenario, settings: Mapping[str, Any] | None = None) -> BelowZero | None:
        """What goes below zero in a scenario. `settings` replace its own, and are as `Policies.course` takes them."""
        model = self._model
        if not model.about.untested:
            return None
        draws = model.own(draws)
        count = len(next(iter(draws.values())))
        levels = {key: np.full(count, float(x)) for key, x in scenario.settings.items()}
        levels |= {key: np.moveaxis(np.asarray(x, float), -1, 0) for key, x in (settings or {}).items()}
        watch: Any = below_zero.in_a_scenario if isinstance(model, Adapter) else below_zero.in_the_outputs
        crossings = self._run(scenario.program, lambda given: watch(model, scenario, *given), (draws, levels))
        return below_zero.summarised(crossings)

    def require_balance(self) -> None:
        if faults := self.contradictions():
            raise InputError(" ".join([*map(wording.sentence, faults), "Then fit the model again."]))

    def require_sound(self, draws: Draws, scenario: Scenario, settings: Mapping[str, Any] | None = None) -> None:
        """Refuse to project a scenario in which the people do not add up, in any draw."""
        self.require_balance()
        if found := self.under(draws, scenario, settings):
            raise InputError(f"Scenario '{scenario.name}' cannot be projected: {found.in_words('the draws')}.")

    def _run(self, key: Hashable, block: Callable[[Any], Any], inputs: Any) -> Any:
        """Run `block` on the inputs, compiling it once for each `key`.

        `block` has the draws on the last axis. Here they are on the first, both in and out.
        """

        def draws_first(inputs: Any) -> Any:
            found = block(jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), inputs))
            return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), found)

        inputs = jax.tree.map(lambda x: np.asarray(x, float), inputs)
        are_few = len(jax.tree.leaves(inputs)[0]) <= _FEW
        if (key, are_few) not in self._programs:
            self._programs[key, are_few] = Blocked(draws_first, (24, 10), quickly=are_few, long=True)
        return self._programs[key, are_few](inputs)
