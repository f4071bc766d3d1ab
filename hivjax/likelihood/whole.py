"""The likelihood: a list of terms, to one of which each observation belongs."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from hivjax.errors import InputError, suggest
from hivjax.likelihood import unfitted
from hivjax.likelihood.term import ByDraw, Term, term_for
from hivjax.priors.parameter import Parameter, Shape, Values
from hivjax.priors.prior import Priors
from hivjax.priors.sites import Draws
from hivjax.surveillance import Observation


def with_defaults(declared: Sequence[Term], defaults: Sequence[Term]) -> list[Term]:
    """The declared terms, after the model's default ones. These keep only the sources that no declared term names."""
    taken = {source for term in declared for source in term.source}
    left = (replace(term, source=tuple(x for x in term.source if x not in taken)) for term in defaults)
    return [*(term for term in left if term.source), *declared]


@dataclass(frozen=True)
class Likelihood:
    """The terms of a study, and the rows of each. Its methods are those of `Term`, over all the rows in their order."""

    rows: Sequence[Observation]
    terms: Sequence[Term]
    positions: Sequence[np.ndarray]  # of each term's rows

    @classmethod
    def of(cls, rows: Sequence[Observation], terms: Sequence[Term], shapes: Mapping[str, Shape]) -> "Likelihood":
        """The likelihood in which each row goes to the last term that takes it. A term that gets none is dropped."""
        owners = [term_for(row, terms) for row in rows]
        return _shared_out(rows, {term: [each is term for each in owners] for term in terms}, shapes)

    def for_others(
        self,
        rows: Sequence[Observation],
        shapes: Mapping[str, Shape],
        declared: Sequence[Term] = (),
        needs_more: unfitted.NeedsMore = lambda rows: False,
    ) -> "Likelihood":
        """The likelihood of rows that were not fitted, for predicting them. See `unfitted.owners_of`."""
        owners = unfitted.owners_of(rows, self.terms, declared, shapes, needs_more)
        return _shared_out(rows, {term: [each is term for each in owners] for term in dict.fromkeys(owners)}, shapes)

    def without(self, held_back: Sequence[Observation]) -> "Likelihood":
        """The same likelihood, whose terms know which rows of the whole study they go without."""
        sites: dict[Term | None, list[str]] = defaultdict(list)
        for row in held_back:
            sites[term_for(row, self.terms)].append(row.site)
        terms = [replace(term, held_back=sites[term]) if term.takes_stand_ins else term for term in self.terms]
        return replace(self, terms=terms)

    @cached_property
    def padded(self) -> "Likelihood":
        """The same likelihood with the shapes of the whole study's, only to `observe`. See `Term.padded`."""
        positions = [term.pad(at) for term, at in zip(self.terms, self.positions, strict=True)]
        return Likelihood(self.rows, [term.padded for term in self.terms], positions)

    def parameters(self, shapes: Mapping[str, Shape], defaults: Collection[str], file: str) -> dict[str, Parameter]:
        """The parameters that the terms name. `shapes` are of all that the model or the priors `file` has."""
        found: dict[str, Parameter] = {}
        for term in self.terms:
            for key, name, what in term.named:
                if term.place and name not in shapes and name not in defaults:
                    raise InputError(
                        f"{term.place}: {key} is '{name}', but {file} has no prior for it. Add a table [{name}] "
                        f"there, or give a number. {suggest(name, shapes)}"
                    )
                if key != "family" and name in shapes and shapes[name].sizes:
                    raise InputError(f"{term.place}: {key} is '{name}', which is a vector. Name a single number.")
                found[name] = found.get(name, what)._replace(lowest=max(what.lowest, found.get(name, what).lowest))
        return found

    def given(self, priors: Priors, needed_elsewhere: Collection[str], file: str) -> "Likelihood":
        """The likelihood, completed once the priors are known.

        A bias can be integrated out only if nothing else depends on it.
        """
        uses = Counter([*needed_elsewhere, *(name for term in self.terms for _, name, _ in term.named)])
        return replace(self, terms=[term.given(priors, uses[str(term.bias)] == 1, file) for term in self.terms])

    @property
    def is_normalised(self) -> bool:
        return all(term.is_normalised for term in self.terms)

    @cached_property
    def described(self) -> dict[str, str]:
        """A description of each source's term or terms, by source."""
        found: dict[str, list[str]] = {}
        for term in self.terms:
            for source in dict.fromkeys(row.source for row in term.rows):
                found.setdefault(source, []).append(term.described(source))
        return {source: "; ".join(each) for source, each in found.items()}

    def by_row(self, of_term: Callable[..., Any], *by_row: Any) -> np.ndarray:
        """The results of `of_term(term, *its columns of by_row)`, joined along the last axis."""
        parts = [
            of_term(term, *(x[..., at] for x in by_row)) for term, at in zip(self.terms, self.positions, strict=True)
        ]
        return np.concatenate(parts, axis=-1)[..., np.argsort(np.concatenate(self.positions))]

    def observe(self, expected: Float[Array, " row"], values: Values, predict: bool) -> None:
        """Declare a NumPyro site for each term, named after its first source."""
        for term, at in zip(self.terms, self.positions, strict=True):
            is_taken = term.site in (*values, "prevalence", "possible")  # the last two are a study's own sites
            site = f"{term.site}_observed" if is_taken else term.site
            term.observe(site, expected[at], values, predict)

    def draw_integrated(self, rng: np.random.Generator, expected: ByDraw, draws: Draws) -> Draws:
        drawn = {}
        for term, at in zip(self.terms, self.positions, strict=True):
            drawn |= term.draw_integrated(rng, expected[:, at], draws)
        return drawn

    def fitted(self, expected: np.ndarray, draws: Draws) -> np.ndarray:
        return self.by_row(lambda term, x: term.fitted(x, draws), expected)

    def replicate(self, rng: np.random.Generator, fitted: ByDraw, draws: Draws) -> Float[np.ndarray, "2 draw row"]:
        return self.by_row(lambda term, x: term.replicate(rng, x, draws), fitted)

    def predicted(self, rng: np.random.Generator, fitted: ByDraw, draws: Draws) -> ByDraw:
        return self.by_row(lambda term, x: term.predicted(rng, x, draws), fitted)

    def new_data(self, rng: np.random.Generator, expected: ByDraw, draws: Draws) -> ByDraw:
        with jax.enable_x64(True), np.errstate(all="ignore"):
            return self.by_row(lambda term, x: term.new_data(rng, x, draws), expected)

    def with_values(self, values: Float[np.ndarray, " row"]) -> list[Observation]:
        return self.by_row(lambda term, x: np.array(term.with_values(x), object), values).tolist()

    def pointwise(self, fitted: ByDraw, draws: Draws) -> ByDraw:
        return self.by_row(lambda term, x: term.pointwise(x, draws), fitted)


def _shared_out(
    rows: Sequence[Observation], owns: Mapping[Term, Sequence[bool]], shapes: Mapping[str, Shape]
) -> Likelihood:
    owns = {term: mask for term, mask in owns.items() if any(mask)}
    terms = [term.of(list(itertools.compress(rows, mask)), shapes) for term, mask in owns.items()]
    return Likelihood(rows, terms, [np.flatnonzero(mask) for mask in owns.values()])
