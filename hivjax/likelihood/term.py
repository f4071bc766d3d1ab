"""What every term of the likelihood offers, and the shift that any of them may apply to what the model expects."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float

from hivjax.errors import InputError
from hivjax.likelihood.links import LINKS, linked, unlinked, usual_link
from hivjax.priors.parameter import Parameter, Shape, Values
from hivjax.priors.prior import Priors
from hivjax.priors.sites import Draws
from hivjax.surveillance import Observation
from imisjax.toolkit import Compiled

Setting = float | str | None  # a number, or a parameter's name
ByRow = Float[np.ndarray, " row"]
ByDraw = Float[np.ndarray, "draw row"]

_OFFSET = Parameter("offset of {of}, on the {link} scale", 0, -math.inf)


@dataclass(frozen=True, kw_only=True, eq=False)
class Term(ABC):
    """Rows that share a distribution. It is declared without any, and `of` gives it them.

    `distribution` and `observe` are of one draw, in JAX. The methods that take `Draws` are of many, in NumPy.
    Figures other than `data` are on the scale on which they were read, whatever the link.
    """

    # What each setting means, if it is a parameter. These, and `offset`, are the keys of its [[term]].
    keys: ClassVar[Mapping[str, Parameter]] = {"bias": Parameter("bias of {of}, on the {link} scale", 0, -math.inf)}

    family: str
    source: tuple[str, ...]
    link: str | None = None  # by default the logit for a share or a rate, and otherwise the log
    bias: Setting = None  # added on the link's scale, to every row
    offset: Mapping[str, Setting] = field(default_factory=dict)  # likewise, to the rows of each source
    place: str = ""  # where the study file declares it; blank for a model's default term
    rows: Sequence[Observation] = ()
    held_back: Sequence[str] = ()  # the site, or a blank, of each row of the whole study that this term goes without
    stand_ins: int = 0  # how many of the last rows count for nothing: see `padded`

    # A family may replace these with properties. They have no annotations, which would make them fields.
    needs_errors = False  # whether a row that states no uncertainty is left out
    is_normalised = True  # whether it is a density of the data
    log_constant = 0.0  # what its log density is too high by, where a published one leaves out a constant
    exposure = 1.0  # what multiplies `observed` to give `data`: by row, or one for all
    default_priors = Priors()
    integrated = Priors()  # of the parameters that `distribution` integrates out
    notes = list[str]()  # on what it assumes of its rows
    takes_stand_ins = True  # whether further rows can be made to count for nothing

    def takes(self, row: Observation) -> bool:
        """Whether the row is of a kind that the term is for. If two terms take a row, it goes to the later."""
        return row.source in self.source

    @property
    def site(self) -> str:
        """The name of the term's NumPyro site, unless something else has that name."""
        return self.source[0]

    def of(self, rows: Sequence[Observation], shapes: Mapping[str, Shape]) -> Self:
        """The term with these rows, and without the settings that they have no use for.

        `shapes` has the shape of each known parameter.
        """
        for row in rows:
            if fault := self.fault(row):
                where = f" The row belongs to {self.place}." if self.place else ""
                raise InputError(f"{row.place}: {fault}.{where}")
        offset = {source: x for source, x in self.offset.items() if any(row.source == source for row in rows)}
        return replace(self, rows=rows, offset=offset, held_back=())

    @cached_property
    def padded(self) -> Self:
        """The term with a stand-in for each row that is held back, so that it needs no programs of its own.

        A stand-in is a copy of the first row, at the site of the row that it replaces. It knows nothing else of that
        row, and adds nothing to the likelihood.
        """
        copies = [replace(self.rows[0], site=site) for site in self.held_back]
        return replace(self, rows=[*self.rows, *copies], held_back=(), stand_ins=len(copies)) if copies else self

    def pad(self, x: np.ndarray) -> np.ndarray:
        """The figures `x` of the term's rows, which are on the last axis, for the rows of `padded`."""
        return np.concatenate([x, x[..., :1].repeat(len(self.held_back), axis=-1)], axis=-1) if self.held_back else x

    @property
    def is_fitted(self) -> Bool[np.ndarray, " row"]:
        """Whether each row counts, as a stand-in does not."""
        return np.arange(len(self.rows)) < len(self.rows) - self.stand_ins

    def given(self, priors: Priors, integrate: bool, file: str) -> Self:
        """The term, checked and completed once the priors of that `file` are known.

        With `integrate`, nothing else depends on the bias.
        """
        return self

    def described(self, source: str) -> str:
        """A description of how the term treats that source's rows: its family, link and settings."""
        settings = {key: getattr(self, key) for key in self.keys} | {"offset": self.offset.get(source)}
        given = [
            f"{key} = {x if isinstance(x, str) else format(x, 'g')}" for key, x in settings.items() if x is not None
        ]
        row = [row.source for row in self.rows].index(source)
        has_link = self.scales[row] in LINKS or self.bias is not None or source in self.offset
        family = f"{self.family} ({self.links[row]})" if has_link else self.family
        return ", ".join([family, *given])

    def fault(self, row: Observation) -> str | None:
        """Why this row cannot be in the term, and the cure."""
        return None

    @abstractmethod
    def distribution(self, expected: Float[Array, " row"], values: Values) -> dist.Distribution:
        """The joint distribution of the term's `data`, given what the model expects."""

    @property
    def named(self) -> list[tuple[str, str, Parameter]]:
        """Each setting that is a parameter: its key, the parameter's name, and what that is."""
        found = [(key, getattr(self, key), what, self.source) for key, what in self.keys.items()]
        found += [("offset", x, _OFFSET, [source]) for source, x in self.offset.items()]
        scale = " or ".join(dict.fromkeys(self.links))
        return [
            (key, name, what._replace(meaning=what.meaning.format(of=" and ".join(sources), link=scale)))
            for key, name, what, sources in found
            if isinstance(name, str)
        ]

    @property
    def links(self) -> list[str]:
        return [self.link or usual_link(row) for row in self.rows]

    @property
    def observed(self) -> ByRow:
        return np.array([row.value for row in self.rows])

    @property
    def data(self) -> ByRow:
        """The figures that the term's density is of: `observed`, times `exposure`."""
        return self.observed

    @property
    def scales(self) -> list[str]:
        """The scale of each row's density: a link, "own" for the data's own scale, or "count" for a probability."""
        return ["own"] * len(self.rows)

    @property
    def log_jacobian(self) -> ByRow:
        """The amount to add to each row's log density, to make it that of the figure that was read."""
        return np.zeros(len(self.rows))

    @property
    def link_se(self) -> ByRow:
        """The standard error of each row on the link's scale, or NaN if the term makes no use of it."""
        return np.full(len(self.rows), np.nan)

    @property
    def has_error(self) -> Bool[np.ndarray, " row"]:
        """Whether the new data for each row have its error, and not only the model's uncertainty."""
        return np.isfinite(self.link_se) | (not self.needs_errors)

    @np.errstate(divide="ignore")  # a count of zero
    def interval(self, z: float = 1.96) -> tuple[ByRow, ByRow]:
        """The interval of `z` standard errors either side of each observation; NaN for a row without an error."""
        centre, margin = linked(self.observed, self.links), z * self.link_se
        return unlinked(centre - margin, self.links), unlinked(centre + margin, self.links)

    def shift(self, values: Values, with_bias: bool = True) -> Any:
        """The bias and the offsets, by row; or None, if there are none."""
        parts = [
            value_of(x, values) * np.array([row.source == name for row in self.rows]) for name, x in self.offset.items()
        ]
        parts += [value_of(self.bias, values)] if with_bias and self.bias is not None else []
        return sum(parts) if parts else None

    def fitted(self, expected: Any, values: Values) -> Any:
        """What the model expects of each row, shifted."""
        shift = self.shift(values)
        return expected if shift is None else unlinked(linked(expected, self.links) + shift, self.links)

    def observe(self, site: str, expected: Float[Array, " row"], values: Values, predict: bool) -> None:
        numpyro.sample(site, self.distribution(expected, values), obs=None if predict else self.data)

    def draw_integrated(self, rng: np.random.Generator, expected: ByDraw, draws: Draws) -> Draws:
        """Draws of the `integrated` parameters, given each draw of the others and the data."""
        return {}

    @abstractmethod
    def new_data(self, rng: np.random.Generator, expected: ByDraw, draws: Draws) -> ByDraw:
        """Simulated data that owe nothing to the real ones.

        `draws` has any bias, and sites' effects come from their prior.
        """

    def with_values(self, values: ByRow) -> list[Observation]:
        """The rows with these figures in place of their own, and as much error. An interval moves with its figure."""
        with np.errstate(all="ignore"):
            shift = linked(values, self.links) - linked(np.array([row.value for row in self.rows]), self.links)
            ends = np.array([[row.lower, row.upper] for row in self.rows], float).T
            ends = unlinked(linked(ends, self.links) + shift, self.links)
        rows = []
        for row, value, (lower, upper) in zip(self.rows, map(float, values), ends.T, strict=True):
            interval = (float(lower), float(upper)) if lower < value < upper else (None, None)
            rows.append(replace(row, value=value, lower=interval[0], upper=interval[1], positive=None))
        return rows

    @abstractmethod
    def replicate(self, rng: np.random.Generator, fitted: ByDraw, draws: Draws) -> tuple[ByDraw, ByDraw]:
        """New data for each draw; and the log density of each of the old, which are independent given the draw."""

    def predicted(self, rng: np.random.Generator, fitted: ByDraw, draws: Draws) -> ByDraw:
        """The new data of `replicate` alone."""
        return self.replicate(rng, fitted, draws)[0]

    @abstractmethod
    def pointwise(self, fitted: ByDraw, draws: Draws) -> ByDraw:
        """The log density of each observation, given the others and the draw.

        Dividing the posterior by that density leaves the observation out.
        """


class Independent(Term):
    """A term whose rows share nothing that is integrated out."""

    @abstractmethod
    def law(self, fitted: Float[Array, " row"], values: Values) -> dist.Distribution:
        """The distribution of each row's `data`."""

    def distribution(self, expected: Float[Array, " row"], values: Values) -> dist.Distribution:
        return self.law(self.fitted(expected, values), values).mask(self.is_fitted).to_event(1)  # pyright: ignore[reportArgumentType]

    def draw(self, rng: np.random.Generator, fitted: ByDraw, draws: Draws) -> ByDraw:
        keys = jax.random.split(jax.random.key(rng.integers(2**31)), len(fitted))
        return for_each_draw(lambda key, *given: self.law(*given).sample(key), keys, fitted, draws)

    def new_data(self, rng: np.random.Generator, expected: ByDraw, draws: Draws) -> ByDraw:
        return self.predicted(rng, self.fitted(expected, draws), draws)

    def replicate(self, rng: np.random.Generator, fitted: ByDraw, draws: Draws) -> tuple[ByDraw, ByDraw]:
        return self.predicted(rng, fitted, draws), self.pointwise(fitted, draws)

    def predicted(self, rng: np.random.Generator, fitted: ByDraw, draws: Draws) -> ByDraw:
        is_solved = (fitted >= 0) & (fitted < 1e12)
        return np.where(is_solved, self.draw(rng, np.where(is_solved, fitted, 0.5), draws) / self.exposure, np.nan)

    def pointwise(self, fitted: ByDraw, draws: Draws) -> ByDraw:
        term = self.padded
        found = for_each_draw(lambda *given: term.law(*given).log_prob(term.data), self.pad(fitted), draws)
        return found[:, : len(self.rows)]


def term_for(row: Observation, terms: Sequence[Term]) -> Term | None:
    """The last of the terms that takes the row, if any does."""
    return next((term for term in reversed(terms) if term.takes(row)), None)


def for_each_draw(function: Callable[..., Any], *draws: Any) -> np.ndarray:
    """A function of one draw, applied to all. Other data of the same layout then need nothing more to be compiled."""
    return Compiled(jax.vmap(function))(0, *draws)


def value_of(setting: Setting, values: Values) -> Any:
    """For one draw or many, with a last axis for the rows if it varies. A setting that is absent is zero."""
    value: Any = values[setting] if isinstance(setting, str) else setting or 0.0
    return value[..., None] if np.ndim(value) else value
