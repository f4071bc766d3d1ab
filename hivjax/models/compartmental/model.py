"""The class from which a researcher's own model derives."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hivjax.models.blocks import per_draw
from hivjax.models.compartmental import groups as grouping
from hivjax.models.compartmental.equations import ON_ART, Equations, State
from hivjax.models.compartmental.policies import Interventions
from hivjax.models.protocol import Model, Programme, Simulation
from hivjax.models.stepping import records_at
from hivjax.priors.parameter import Parameter, Ranges, Values
from hivjax.surveillance import Stratum


class CompartmentalModel(Model):
    """Your own model. Give it `parameters` and a `first_date`, and write its three methods with `jax.numpy`.

    In each, `p` holds one value of every parameter and intervention, by name, and `year` is a date such as 2002.5.
    It may also have a `citation`; `caveats`, a list of clauses that its reports repeat; and a method `derived(p)`,
    which returns a dict of numbers to summarise beside the parameters.
    """

    parameters: ClassVar[Mapping[str, Parameter]]
    """What the priors file must cover."""
    first_date: ClassVar[float]
    """The date of `initial_state`."""
    groups: ClassVar[Sequence[grouping.Group]] = (("both", 15, 49),)
    """The sex, youngest age and oldest age (or None) of each group in `counts`. Some must add up to ages 15-49."""
    interventions: ClassVar[Mapping[str, Parameter]] = {}
    """What a scenario can set. Each is 0 in the fit, in the counterfactual, and before the policy's `start_year`."""
    steps_per_year: ClassVar[int] = 4
    """Of the Runge-Kutta solver. Keep it above half of the fastest yearly rate at which a compartment empties."""

    has_eligibility = False
    # These are found out when the model is loaded.
    has_art: ClassVar[bool] = False  # whether `counts` gives `on_art`
    fingerprint: ClassVar[str] = ""  # of what its equations compute
    faults: ClassVar[tuple[str, ...]] = ()  # of its interventions
    unread_interventions: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def initial_state(self, p: Values) -> State:
        """People by compartment at `first_date`: a dict of numbers, or of arrays of any shape."""

    @abstractmethod
    def vector_field(self, year: Any, people: State, p: Values) -> State:
        """The change per year in each compartment, with the keys and shapes of `initial_state`."""

    @abstractmethod
    def counts(self, year: Any, people: State, p: Values) -> Mapping[str, Any]:
        """People `susceptible` and `infected`; new `infections` and HIV `deaths` per year; and perhaps `on_art`.

        Each is an array with an entry for each of `groups`, or a number if there is only one group.
        Incidence, and the impact of a policy, come from these alone: so apply interventions here too.
        """

    def art_target(self, year: Any) -> Float[Array, ""]:
        """The share of adults on ART at that date, from the study's ART file; or 0 if it has none."""
        return jnp.zeros(()) if self._art is None else jnp.interp(year, self._art.dates, self._art.fractions)

    def __init__(self, variant: str, art: Programme | None, ranges: Ranges, refinement: int = 1) -> None:
        super().__init__(variant, art, ranges, refinement)
        self._art = art
        self._equations = Equations(
            *(self.initial_state, self.vector_field, self.counts, tuple(self.groups), self.first_date),
            steps_per_year=refinement * self.steps_per_year,
            kinks=() if art is None else tuple(art.dates),
        )
        self.policies = Interventions(
            self._equations, tuple(self.parameters), self.interventions, self.has_art, self.unread_interventions
        )

    @classmethod
    def cannot_predict(cls, stratum: Stratum) -> str | None:
        if stratum.date <= cls.first_date:
            return f"the model starts in {cls.first_date:g}"
        if grouping.members(cls.groups, stratum) is None:
            return f"the model's groups ({grouping.described(cls.groups)}) do not add up to that sex and those ages"
        return None

    def simulate(self, values: Values, strata: Sequence[Stratum]) -> Simulation:
        is_incidence = np.array([[stratum.measure == "incidence"] for stratum in strata])

        def block(p: Values) -> Float[Array, "stratum draw"]:
            found = self._by_stratum(p, strata)
            return jnp.where(is_incidence, found["incidence"], found["prevalence"])

        simulator = self._simulators.setdefault(tuple(strata), per_draw(block))
        return Simulation(simulator({name: values[name] for name in self.parameters}), possible=jnp.array(True))

    def indicators(self, values: Values, strata: Sequence[Stratum]) -> dict[str, Float[Array, " stratum"]]:
        return per_draw(lambda p: self._by_stratum(p, strata))({name: values[name] for name in self.parameters})

    def _by_stratum(self, p: Values, strata: Sequence[Stratum]) -> dict[str, Float[Array, "stratum draw"]]:
        equations, dates = self._equations, [stratum.date for stratum in strata]
        p = {**p, **dict.fromkeys(self.interventions, jnp.zeros_like(next(iter(p.values()))))}
        counts = records_at(
            lambda now, people: equations.change(now.date, people, p),
            equations.at_the_start(p),
            equations.grid(dates),
            dates,
            lambda now, people: equations.counted(now.date, people, p),
        )

        def total(name: str, strata: Sequence[Stratum]) -> Float[Array, "stratum draw"]:
            weights = np.array([grouping.members(self.groups, stratum) for stratum in strata])
            return (weights[:, :, None] * counts[name]).sum(axis=1)

        susceptible, infected = total("susceptible", strata), total("infected", strata)
        found = {
            "prevalence": infected / (susceptible + infected),
            "incidence": total("infections", strata) / susceptible,
        }
        if self.has_art:
            adults = np.array([[age_min >= 15] for _, age_min, _ in self.groups])
            everyone = (adults * (counts["susceptible"] + counts["infected"])).sum(axis=1)
            found["fraction_on_art"] = (adults * counts[ON_ART]).sum(axis=1) / everyone
        return found
