"""A term that is a function of the user's: of the expected values, the rows and the parameters."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jaxtyping import Array, Float

from hivjax.errors import InputError, suggest
from hivjax.likelihood.counted import Counted
from hivjax.likelihood.term import Independent
from hivjax.priors.parameter import Parameter, Shape, Values
from hivjax.surveillance import Observation
from hivjax.user_code import code


@dataclass(frozen=True, kw_only=True, eq=False)
class Own(Independent):
    """A term whose distribution comes from a user's function.

    Its distribution is of the figures as they were read; or if it is discrete, of what `Counted` counts.
    """

    function: Callable[[Array, np.recarray, Values], dist.Distribution]
    file: str
    uses: tuple[str, ...] = ()  # the parameters that it reads

    takes_stand_ins = False  # since the function may read all the rows for the law of each

    def of(self, rows: Sequence[Observation], shapes: Mapping[str, Shape]) -> Any:
        """The term with these rows.

        It tries the function, to learn which parameters it reads and whether it is discrete.
        """
        term, read, here = super().of(rows, shapes), [], f"{self.place}: the family {self.family}"

        def try_it(expected: Array, values: Values) -> None:
            nonlocal term
            law = _of_each_row(self.function(expected, _table(rows), _Noted(values, read)))
            if not isinstance(law, dist.Distribution):
                raise InputError(f"{here} returns {type(law).__name__}. Return a NumPyro distribution of the rows.")
            if law.event_shape or law.batch_shape not in ((), (len(rows),)):
                raise InputError(
                    f"{here} returns a distribution of the shape {law.batch_shape + law.event_shape}. It must be of "
                    f"single numbers, one for each of the {len(rows)} rows."
                )
            support: Any = law.support
            if support.is_discrete:
                term = Independent.of(_OwnCounts(**vars(term)), rows, shapes)
            if not isinstance(inside := support(term.data), jax.core.Tracer) and not np.all(inside):
                raise InputError(
                    f"{here} can never give the figure of {rows[int(np.argmin(inside))].place}. Change one."
                )
            law.log_prob(term.data)
            law.sample(jax.random.key(0))

        values = {name: jax.ShapeDtypeStruct(shape.sizes, np.float64) for name, shape in shapes.items()}
        with code.blamed(self.file, f"in {self.function.__name__}(expected, rows, p)"), jax.enable_x64(True):
            jax.eval_shape(try_it, jax.ShapeDtypeStruct((len(rows),), np.float64), values)
        return replace(term, uses=tuple(dict.fromkeys(read)))

    @property
    def named(self) -> list[tuple[str, str, Parameter]]:
        what = Parameter(f"a parameter of {self.family}", 0, -np.inf)
        return [*super().named, *(("family", name, what) for name in self.uses)]

    def law(self, fitted: Float[Array, " row"], values: Values) -> dist.Distribution:
        law = self.function(fitted, _table(self.rows), {name: jnp.asarray(values[name]) for name in self.uses})
        return _of_each_row(law).expand((len(self.rows),))


class _OwnCounts(Own, Counted):
    pass


def _of_each_row(law: Any) -> Any:
    return law.base_dist if isinstance(law, dist.Independent) else law


def _table(rows: Sequence[Observation]) -> np.recarray:
    """The rows as the record array that the user's function is given. What a row leaves blank is NaN."""
    table = pd.DataFrame(
        [vars(row) | row.stratum._asdict() | {"subpopulation": row.stratum.population} for row in rows]
    )
    numbers = ("date", "age_min", "age_max", "value", "lower", "upper", "se", "n", "design_effect")
    chosen: Any = table[["source", "sex", "site", "subpopulation", *numbers]]
    return chosen.astype(dict.fromkeys(numbers, float)).to_records(index=False)


class _Noted(Mapping):
    """Parameters, which note in `read` each one that is asked for."""

    def __init__(self, values: Values, read: list[str]) -> None:
        self._values, self._read = values, read

    def __getitem__(self, name: str) -> Any:
        if name not in self._values:
            raise code.UnknownParameter(
                f"p['{name}'] has no prior. Add a table [{name}] to the priors file. {suggest(str(name), self)}"
            )
        self._read.append(name)
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)
