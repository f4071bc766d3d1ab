"""From the measures that are asked for to the counts that a model must give, and back."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hivjax import measures
from hivjax.surveillance import Stratum


class Simulation(NamedTuple):
    values: Float[Array, " stratum"]
    possible: Bool[Array, ""] | bool = True  # False gives the draw zero likelihood, as when R0 < 1


def measured_by(
    run: Callable[[Float[np.ndarray, " date"], Sequence[Stratum]], Simulation],
    counts: Collection[str],
    strata: Sequence[Stratum],
    adults: tuple[float, float] | None,
    unscaled: Collection[str] = (),
) -> Simulation:
    """The measure of each stratum, worked out from the counts that `run` gives.

    `run` is called once, for just those of its `counts` that `strata` need. `adults` is a date and the number of adults
    then, to which counts are scaled, but for the `unscaled` ones, which are not of people or events.
    """
    is_count = np.array([measures.is_count(x.measure) and x.measure not in unscaled for x in strata])
    if adults and is_count.any():
        found, possible = measured_by(run, counts, [*strata, Stratum("both", 15, None, adults[0], "population")], None)
        return Simulation(found[:-1] * jnp.where(is_count, adults[1] / found[-1], 1.0), possible)

    wanted: dict[Stratum, int] = {}  # and the place of each

    def places(group: Sequence[Stratum], count: str) -> np.ndarray:
        return np.array([wanted.setdefault(stratum._replace(measure=count), len(wanted)) for stratum in group])

    at = {
        name: {count: places(group, count) for count in measures.needs(name, counts)}
        for name, group in by_measure(strata).items()
    }
    found, possible = run(np.unique([stratum.date for stratum in wanted]), tuple(wanted))
    parts = [measures.measured(name, **{count: found[rows] for count, rows in at[name].items()}) for name in at]
    order = np.argsort([list(at).index(stratum.measure) for stratum in strata], kind="stable")  # that of `parts`
    return Simulation(jnp.concatenate(parts)[np.argsort(order)], possible)


def by_measure(strata: Sequence[Stratum]) -> dict[str, list[Stratum]]:
    found: dict[str, list[Stratum]] = {}
    for stratum in strata:
        found.setdefault(stratum.measure, []).append(stratum)
    return found


def indexed(
    wanted: Sequence[Stratum], dates: Float[np.ndarray, " date"], key: Callable[[Stratum], Any] = lambda x: x.series
) -> tuple[list[Any], tuple[np.ndarray, np.ndarray]]:
    """The distinct series, or other `key`s, of `wanted`; and each one's index in a table by date and by those.

    Those of one count are together, in the order of `by_measure`.
    """
    ordered = (stratum for strata in by_measure(wanted).values() for stratum in strata)
    kinds = {kind: index for index, kind in enumerate(dict.fromkeys(map(key, ordered)))}
    return list(kinds), (np.searchsorted(dates, [x.date for x in wanted]), np.array([kinds[key(x)] for x in wanted]))
