"""What a model's author writes: `about`, `parameters`, and counts of people from `run`. Callers use `calls.py`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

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
from hivjax.models.published import Beside
from hivjax.models.walk import Walk
from hivjax.policy.futures import Futures
from hivjax.policy.outcomes import Outcomes
from hivjax.policy.policies import Census, Policies
from hivjax.priors.parameter import Dimensions, Parameter, Ranges, Values, with_alternatives
from hivjax.solving.blocks import Block, per_draw
from hivjax.surveillance import SEXES, ArtHistory, Group, Observation, Stratum, add_up_to, groups_within
from imisjax import Coordinates


class About(NamedTuple):
    """What callers need to know of a model, as plain data."""

    counts: Sequence[str]  # those that `run` gives. `measures.py` makes measures of some; the rest are measures
    first_date: float = -math.inf
    groups: Sequence[Group] = ()  # for `select` and `cannot_give`. A model without them sums its people in its own way
    populations: Sequence[str] = ()  # the model's subpopulations, which a stratum may name
    ratios: Mapping[str, str] = {}  # its own shares and ratios, which data may name: each as a measure, "part/whole"
    reported: Sequence[str] | None = None  # those of its own counts that estimates.csv lists, if not all
    in_people: bool = True  # False if its counts are only proportions, and the study gives no `adults`
    dimensions: Dimensions = {}  # the labels along each dimension of its vector parameters
    variants: Sequence[str] = ("standard",)  # the first is the default
    inputs: Mapping[str, Path | None] = {}  # the keys of a study's [inputs], each with its bundled file if it has one
    has_eligibility: bool = False  # whether a study's [programme] says who starts and leaves ART
    programmes: Path | None = None  # a bundled programmes file, for a budget that is given none
    default_study: str = ""  # the name of the bundled study that is used if none is given
    simulated: Mapping[str, Stratum] = {}  # the columns that `hivjax simulate` prints after the derived ones
    asks_for: Sequence[str] = ()  # sources that a PJNZ gives only on request, as it does to a [[term]] that names them
    open_ended: Mapping[str, int] = {}  # vectors that go on past the data, and the most elements that a draw may have
    optional: Sequence[str] = ()  # parameters that a set of values may lack, since `run` can do without them
    # Those of them without which intervals are too narrow, and the bundled priors that supply any that a study's lack.
    always_fitted: Sequence[str] = ()
    usual_priors: str = ""
    year_end: float = 0.5  # when in each year its yearly figures count people
    published: Mapping[Stratum, float] = {}  # the nation's counts, as the program that made its inputs has them
    # That program's own 95% bounds on the nation's measures, as ratios to its estimates; and their date, in sentences.
    published_bounds: Mapping[Stratum, tuple[float, float]] = {}
    published_note: str = ""
    beside: Beside | None = None  # EPP's own fit in those inputs, and how this study departs from it

    # Ages for which the draws leave out the uncertainty of the pattern by age, so that no interval may be given.
    ages_without_interval: Sequence[tuple[int, int | None]] = ()

    # For reports.
    citation: str = ""
    caveats: Sequence[str] = ()  # inputs that are assumed, reconstructed or recalled
    notes: Sequence[str] = ()  # remarks on what the model makes of this study's data
    derived: Mapping[str, str] = {}  # the meaning of each derived quantity, by name
    highlights: Sequence[str] = ()  # the few parameters whose joint posterior to show
    tune: bool = False  # its likelihood and its budgets ask for the speed-ups of `imisjax.compiler`

    # Of a user's model.
    untested: bool = False  # if so, it is audited, its gradient is tried, and projections measure solver error
    faults: Sequence[str] = ()  # the faults that were found when it was loaded
    fingerprint: str = ""  # a hash of what its equations compute
    may_be_negative: Sequence[str] = ()  # counts that are not of people or events
    may_have_no_value: Mapping[str, str] = {}  # derived quantities that are not finite in some sound models, and why
    diagram: Mapping[str, Any] = {}  # a declared model's compartments and flows, for `hivjax.pages.diagram`

    seed_parameter: str = ""  # the one that dates the epidemic's seed, if any: a report's curves begin soon after it
    walk: Walk | None = None  # its random walk in transmission, if any: reports mark the years that rest on its prior

    @property
    def sexes(self) -> list[str]:
        """The sexes for which the model gives counts at ages 15-49."""
        return [sex for sex in SEXES if not self.groups or add_up_to(self.groups, sex, 15, 49)]

    def gives_interval(self, who: Group) -> bool:
        """Whether the spread of the draws for this sex and these ages may be shown as an interval."""
        return who[1:3] not in self.ages_without_interval

    def lacks(self, measure: str) -> str | None:
        """The reason why the model does not give this measure for anyone, or None if it does."""
        why = f"the model does not give the {measures.formula(measure).meaning}"
        if not set(measures.needs(measure, self.counts)) <= set(self.counts):
            return why
        if measures.is_count(measure) and not self.in_people:
            return f"{why}, since it holds only proportions: give `adults` and their `year` under [population]"
        return None


def yearly_prevalence(years: range) -> dict[str, Stratum]:
    """The columns for `About.simulated`: prevalence in men and in women aged 15-49, at the middle of each year."""
    return {f"prevalence_{sex}_{year}": Stratum(sex, 15, 49, year + 0.5) for sex in SEXES[:2] for year in years}


class Given(NamedTuple):
    """What a study gives a model. The `tables` come first, then the `observed`, and the `ranges` last."""

    variant: str = ""
    tables: Mapping[str, Source] = {}  # from `read_inputs`
    adults: tuple[float, float] | None = None  # a date and the number of adults then, to which counts are scaled
    observed: Sequence[Observation] = ()  # the rows that are fitted
    art: ArtHistory | None = None
    ranges: Ranges = {}
    refinement: int = 1  # multiplies the number of the solver's steps
    with_priors: Collection[str] | None = None  # the names in the study's priors, which are known from the first


class Model(ABC):
    """A transmission model, which turns one draw of its parameters into counts of people.

    Methods that take `values` are pure JAX functions of one draw: hivjax vectorises them.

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
        """Solve the model for one draw, and return the count for each of `wanted`.

        Ages 15+ stand for all the adults that the model has, even if its own ages end sooner.

        Args:
            values: One value of each of the model's parameters, by name.
            dates: The dates of `wanted`, distinct and in order.
            wanted: The strata to count. The `measure` of each is one of `about.counts`.
        """

    # A model may replace these.

    def cannot_give(self, stratum: Stratum) -> str | None:
        """Return the reason why the model has no prediction for a stratum, or None if it has one.

        Args:
            stratum: The people, date and measure that are asked for.
        """
        if stratum.date <= self.about.first_date:
            return f"the model starts in {self.about.first_date:g}"
        groups, who = self.about.groups, stratum[:3]
        if not add_up_to(groups, *(self._without_sex(stratum) if stratum.measure == "antenatal" else who)):
            listed = (f"{group[0].replace('both', 'both sexes')} {Stratum(*group, 0.0).ages}" for group in groups)
            return f"the model's groups ({', '.join(listed)}) do not add up to that sex and those ages"
        return None

    def cannot_compare(self, stratum: Stratum, fitted: Sequence[Observation]) -> str | None:
        """Return the reason why a fit to these rows can give no interval for a stratum that is held out, or None.

        Args:
            stratum: One for which the model has a prediction.
            fitted: The rows that are fitted.
        """
        return None

    @classmethod
    def read_inputs(cls, files: Mapping[str, Path], options: DataOptions) -> tuple[dict[str, Source], list[str]]:
        """Read the file for each of `about.inputs`, and return the tables that a result stores as text, with notes."""
        return {name: text.read(path) for name, path in files.items()}, []

    @classmethod
    def read_published(cls, files: Mapping[str, Path], options: DataOptions) -> tuple[Source | None, list[str]]:
        """Read any fit that those files hold already, with notes. It is stored as the table `published.TABLE`."""
        return None, []

    def default_terms(self) -> Sequence[Term]:
        """The likelihood of the sources that no [[term]] names. Rows of any other source are left out."""
        return usual_terms()

    def derived(self, values: Values) -> Mapping[str, Float[Array, ""]]:
        """Return quantities to summarise beside the parameters, by name.

        Args:
            values: One value of each parameter, by name.
        """
        return {}

    def coordinates(self, free: Sequence[str], fixed: Values) -> Coordinates | None:
        """Coordinates in which the posterior is easier to sample, if the model knows of any."""
        return None

    def input_problems(self) -> list[str]:
        """The reasons why a fit to these inputs would be wrong, whatever its parameters.

        Each fails the check and the fit.
        """
        return []

    def misfits(self, draws: Mapping[str, np.ndarray]) -> list[str]:
        """Inputs that the fitted model is meant to meet, and misses. `draws` has every parameter, by draw."""
        return []

    @cached_property
    def policies(self) -> Policies:
        raise InputError("This model has no policies, so nothing can be projected from it.")

    @cached_property
    def futures(self) -> Futures:
        """The futures make, solve and compare the scenarios of `policies`."""
        return Futures(self.policies)

    def funding(self, programmes: Source, on_levers: Callable[[], Outcomes], gradient_block: int) -> Outcomes:
        """Return what the money in a programmes file buys. Usually it moves the levers, which `on_levers` gives."""
        return on_levers()

    # These help to write `run`.

    def own(self, values: Values) -> dict[str, Any]:
        """The model's own parameters among `values`, without those of the likelihood and of other priors."""
        return {name: values[name] for name in with_alternatives(self.parameters) if name in values}

    def select(self, wanted: Sequence[Stratum], dates: Float[np.ndarray, " date"], /, **counts: Array) -> Simulation:
        """Pick each of `wanted` out of the model's counts, adding up the groups that it covers.

        Args:
            wanted: The strata that `run` was asked for.
            dates: The dates that `run` was given.
            **counts: Each count, by date and then by `about.groups`. With one group, it may be by date alone.
        """

        def total(series: Stratum) -> Array:
            by_group = counts[series.measure][:, None] if counts[series.measure].ndim == 1 else counts[series.measure]
            return by_group[:, np.flatnonzero(groups_within(self.about.groups, *self._without_sex(series)))].sum(axis=1)

        series, at = indexed(wanted, dates)
        return Simulation(jnp.stack(list(map(total, series)), axis=1)[at])

    def in_blocks(self, key: Hashable, block: Block, **options: bool) -> Callable:
        """Turn a function of a block of draws into one of a single draw, with `per_draw`.

        The first that is made for each `key` is kept, because tracing one takes seconds.
        """
        return self._blocks.setdefault(key, per_draw(block, tune=self.about.tune, **options))

    @property
    def census(self) -> Census | None:
        """The model's number of adults, for `Policies`, or None if the model holds only proportions."""

        def adults(values: Values, date: float) -> Array:
            everyone, run = Stratum("both", 15, None, date, "population"), partial(self.run, self.own(values))
            return measured_by(run, self.about.counts, [everyone], self.given.adults).values[0]

        fits_counts = any(measures.is_count(row.stratum.measure) for row in self.given.observed)
        return Census(adults, bool(self.given.adults) or fits_counts) if self.about.in_people else None

    def _without_sex(self, stratum: Stratum) -> Group:
        """The stratum's sex and ages, with the sex replaced by "both" if the model has no sexes.

        As in EPP, such a model has everyone stand for women, and the bias γ includes the gap.
        """
        return ("both" if all(sex == "both" for sex, *_ in self.about.groups) else stratum.sex), *stratum[1:3]
