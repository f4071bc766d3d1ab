"""What a transmission model offers to the rest of hivjax: `about`, `parameters`, and counts of people from `run`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hivjax import measures
from hivjax.errors import InputError
from hivjax.inputs.options import DataOptions
from hivjax.inputs.reading import text
from hivjax.inputs.reading.text import Source
from hivjax.likelihood.normal import usual_terms
from hivjax.likelihood.term import Term
from hivjax.models.counting import Simulation, indexed, measured_by
from hivjax.policy.futures import Futures
from hivjax.policy.outcomes import Outcomes
from hivjax.policy.policies import Census, Policies
from hivjax.priors.parameter import Dimensions, Parameter, Ranges, Shape, Values, with_alternatives
from hivjax.solving.blocks import Block, per_draw
from hivjax.surveillance import SEXES, ArtHistory, Group, Observation, Stratum, add_up_to, groups_within
from imisjax import Coordinates


class About(NamedTuple):
    """What callers need to know of a model, as plain data."""

    counts: Sequence[str]  # that `run` gives. `measures.py` says what is made of each; any other is a measure in itself
    first_date: float = -math.inf
    groups: Sequence[Group] = ()  # for `select` and `cannot_give`. A model without them sums its people in its own way
    populations: Sequence[str] = ()  # its own, which a stratum may name
    in_people: bool = True  # False if its counts are only proportions, and the study gives no `adults`
    dimensions: Dimensions = {}  # of its vector parameters
    variants: Sequence[str] = ("standard",)  # the first is the default
    inputs: Mapping[str, Path | None] = {}  # the keys of a study's [inputs], each with its bundled file if it has one
    has_eligibility: bool = False  # whether a study's [programme] says who starts and leaves ART
    programmes: Path | None = None  # a bundled programmes file, for a budget that is given none
    default_study: str = ""  # a bundled one
    simulated: Mapping[str, Stratum] = {}  # the columns that `hivjax simulate` prints after the derived ones
    asks_for: Sequence[str] = ()  # sources that a PJNZ gives only on request, as it does to a [[term]] that names them
    open_ended: Mapping[str, int] = {}  # vectors that go on past the data, and the most elements that a draw may have
    year_end: float = 0.5  # when in each year its yearly figures count people
    published: Mapping[Stratum, float] = {}  # the nation's counts, as the program that made its inputs has them

    # For reports.
    citation: str = ""
    caveats: Sequence[str] = ()  # inputs that are assumed, reconstructed or recalled
    notes: Sequence[str] = ()  # on what it makes of this study's data
    derived: Mapping[str, str] = {}  # the meaning of each
    highlights: Sequence[str] = ()  # the few parameters whose joint posterior to show
    tune: bool = False  # its likelihood and its budgets ask for the speed-ups of `imisjax.compiler`

    # Of a user's model.
    untested: bool = False  # so it is audited, its gradient is tried, and projections measure its solver's error
    faults: Sequence[str] = ()  # found when it was loaded
    fingerprint: str = ""  # of what its equations compute
    may_be_negative: Sequence[str] = ()  # counts that are not of people or events

    seed_parameter: str = ""  # the one that dates the epidemic's seed, if any: a report's curves begin soon after it

    @property
    def sexes(self) -> list[str]:
        """For which it gives ages 15-49."""
        return [sex for sex in SEXES if not self.groups or add_up_to(self.groups, sex, 15, 49)]

    def lacks(self, measure: str) -> str | None:
        """Why it does not give this measure of anyone, or None if it does."""
        why = f"the model does not give the {measures.formula(measure).meaning}"
        if not set(measures.needs(measure, self.counts)) <= set(self.counts):
            return why
        if measures.is_count(measure) and not self.in_people:
            return f"{why}, since it holds only proportions: give `adults` and their `year` under [population]"
        return None


def yearly_prevalence(years: range) -> dict[str, Stratum]:
    """For `About.simulated`: in men and in women aged 15-49, at the middle of each year."""
    return {f"prevalence_{sex}_{year}": Stratum(sex, 15, 49, year + 0.5) for sex in SEXES[:2] for year in years}


class Given(NamedTuple):
    """What a study gives a model. The `tables` come first, then the `observed`, and the `ranges` last."""

    variant: str = ""
    tables: Mapping[str, Source] = {}  # from `read_inputs`
    adults: tuple[float, float] | None = None  # at this date there are so many, and all counts are scaled to match
    observed: Sequence[Observation] = ()  # the rows that are fitted
    art: ArtHistory | None = None
    ranges: Ranges = {}
    refinement: int = 1  # multiplies the number of the solver's steps


class Model(ABC):
    """Methods that take `values` are pure JAX functions of one draw: hivjax vectorises them.

    `about` and `parameters` are set on the class. `__init__` may replace them, to suit what it is `given`.
    """

    about: About
    parameters: Mapping[str, Parameter]

    def __init__(self, given: Given | None = None) -> None:
        given = given or Given()
        self.given = given._replace(variant=given.variant or self.about.variants[0])
        self.about = self.about._replace(in_people=self.about.in_people or bool(given.adults))
        self._blocks: dict[Hashable, Callable] = {}

    @abstractmethod
    def run(self, values: Values, dates: Float[np.ndarray, " date"], wanted: Sequence[Stratum]) -> Simulation:
        """Each of `wanted`, whose `measure` is one of `about.counts`. `dates` are theirs, distinct and in order.

        Ages 15+ stand for all the adults that the model has, even if its own ages end sooner.
        """

    # A model may replace these.

    def cannot_give(self, stratum: Stratum) -> str | None:
        """Why it has no prediction for those people at that date, or None if it has."""
        if stratum.date <= self.about.first_date:
            return f"the model starts in {self.about.first_date:g}"
        groups, who = self.about.groups, stratum[:3]
        if not add_up_to(groups, *(self._without_sex(stratum) if stratum.measure == "antenatal" else who)):
            listed = (f"{group[0].replace('both', 'both sexes')} {Stratum(*group, 0.0).ages}" for group in groups)
            return f"the model's groups ({', '.join(listed)}) do not add up to that sex and those ages"
        return None

    @classmethod
    def read_inputs(cls, files: Mapping[str, Path], options: DataOptions) -> tuple[dict[str, Source], list[str]]:
        """From the file for each of `about.inputs`: the tables that a result stores as text; and notes."""
        return {name: text.read(path) for name, path in files.items()}, []

    def default_terms(self) -> Sequence[Term]:
        """The likelihood of the sources that no [[term]] names. Rows of any other source are left out."""
        return usual_terms()

    def derived(self, values: Values) -> Mapping[str, Float[Array, ""]]:
        """Quantities to summarise beside the parameters."""
        return {}

    def coordinates(self, free: Sequence[str], fixed: Values) -> Coordinates | None:
        """Coordinates in which the posterior is easier to sample, if the model knows of any."""
        return None

    def input_problems(self) -> list[str]:
        """Why a fit to these inputs would be wrong, whatever its parameters. Each fails the check and the fit."""
        return []

    def misfits(self, draws: Mapping[str, np.ndarray]) -> list[str]:
        """Inputs that the fitted model is meant to meet, and misses. `draws` has every parameter, by draw."""
        return []

    @cached_property
    def policies(self) -> Policies:
        raise InputError("This model has no policies, so nothing can be projected from it.")

    def funding(self, programmes: Source, on_levers: Callable[[], Outcomes], gradient_block: int) -> Outcomes:
        """Return what the money in a programmes file buys. Usually it moves the levers, which `on_levers` gives."""
        return on_levers()

    # These help to write `run`.

    def select(self, wanted: Sequence[Stratum], dates: Float[np.ndarray, " date"], /, **counts: Array) -> Simulation:
        """`wanted`, from counts by date and then by `about.groups`. With one group, they may be by date alone."""

        def total(series: Stratum) -> Array:
            by_group = counts[series.measure][:, None] if counts[series.measure].ndim == 1 else counts[series.measure]
            return by_group[:, np.flatnonzero(groups_within(self.about.groups, *self._without_sex(series)))].sum(axis=1)

        series, at = indexed(wanted, dates)
        return Simulation(jnp.stack(list(map(total, series)), axis=1)[at])

    def in_blocks(self, key: Hashable, block: Block, **options: bool) -> Callable:
        """`per_draw(block)`. The first for each `key` is kept, because tracing one takes seconds."""
        return self._blocks.setdefault(key, per_draw(block, tune=self.about.tune, **options))

    @property
    def census(self) -> Census | None:
        """For `Policies`. None if it holds only proportions."""

        def adults(values: Values, date: float) -> Array:
            return self.simulate(values, [Stratum("both", 15, None, date, "population")]).values[0]

        fits_counts = any(measures.is_count(row.stratum.measure) for row in self.given.observed)
        return Census(adults, bool(self.given.adults) or fits_counts) if self.about.in_people else None

    def _without_sex(self, stratum: Stratum) -> Group:
        """As in EPP, a model without sexes has everyone stand for women, and the bias γ includes the gap."""
        return ("both" if all(sex == "both" for sex, *_ in self.about.groups) else stratum.sex), *stratum[1:3]

    # And these are for callers.

    def prepared(self, **given: Any) -> Self:
        """The same model, with these fields of `Given` changed."""
        return type(self)(self.given._replace(**given))

    def refined(self) -> Self:
        """With much shorter steps, against which the solver's error is measured."""
        return self.prepared(refinement=4 * self.given.refinement)

    @cached_property
    def futures(self) -> Futures:
        """The futures make, solve and compare the scenarios of `policies`."""
        return Futures(self.policies)

    @property
    def has_policies(self) -> bool:
        try:
            return bool(self.policies)
        except InputError:
            return False

    @property
    def shapes(self) -> dict[str, Shape]:
        known = with_alternatives(self.parameters)
        return {name: Shape.of(name, parameter.dims, self.about.dimensions) for name, parameter in known.items()}

    def own(self, values: Values) -> dict[str, Any]:
        """Without the parameters of the likelihood and of other priors."""
        return {name: values[name] for name in with_alternatives(self.parameters) if name in values}

    def cannot_predict(self, stratum: Stratum) -> str | None:
        if stratum.population and not self.about.populations:
            return "the model has no named subpopulations"
        return self.about.lacks(stratum.measure) or self.cannot_give(stratum)

    def simulate(self, values: Values, strata: Sequence[Stratum]) -> Simulation:
        """Each stratum's measure, from one `run`."""

        def run(wanted: Sequence[Stratum]) -> Simulation:
            return self.run(self.own(values), np.unique([stratum.date for stratum in wanted]), wanted)

        return measured_by(run, self.about.counts, strata, self.given.adults)


def by_draw(model: Model, values: Values) -> dict[str, np.ndarray]:
    """Return the model's own parameters, with the draws first. One that is fixed is repeated."""
    found = {name: np.asarray(x, float) for name, x in model.own(values).items()}
    found = {name: x if x.ndim > len(model.shapes[name].sizes) else x[None] for name, x in found.items()}
    return {name: np.broadcast_to(x, (max(map(len, found.values())), *x.shape[1:])) for name, x in found.items()}
