"""What a projection or a budget needs of several regions: which fits add up, and the sum of their series."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

import jax
import numpy as np

from hivjax.analyses.projector import ARMS, Arms, Solution
from hivjax.errors import InputError
from hivjax.policy.futures import Futures
from hivjax.policy.scenario import Scenario, terms_of
from hivjax.results.nation.estimates import Estimates
from hivjax.results.opening import AnyFit, as_fit
from hivjax.results.result import Result, as_result

REGION = "region"  # the name of the column, and of the dimension


def opened(fit: AnyFit) -> Result | Estimates:
    """The fit of one region, or of several whose futures can be added up. Raises `InputError` if they cannot."""
    found = as_fit(fit) if isinstance(fit, Estimates | str | PathLike) else as_result(fit)
    if isinstance(found, Result):
        return found
    if len(found.regions) == 1:
        return next(iter(found.paired.values()))
    studies = {name: result.study for name, result in found.paired.items()}
    alone = "Give the fit of one region at a time."
    if len({(x.summary["model"], x.study.model.about.year_end) for x in found.paired.values()}) > 1:
        raise InputError(f"These regions cannot be added up, since their models or their years differ. {alone}")
    for name, study in studies.items():
        if not study.model.about.in_people and not study.model.policies.per_adult:
            raise InputError(f"'{name}' cannot be added to other regions, since it has no numbers of people. {alone}")
    return found


def inputs_of(fit: Result | Estimates) -> dict[str, Any]:
    """The names and hashes of the files that were fitted. With several regions, each key names its region."""
    if isinstance(fit, Result):
        return fit.summary["inputs"]
    return {f"{name}: {key}": x for name, own in fit.regions.items() for key, x in own.summary["inputs"].items()}


def gathered(notes: Mapping[str, Sequence[str]]) -> list[str]:
    """The regions' notes as those of the whole. One that is not true of all names its region."""
    common = [note for note in next(iter(notes.values())) if all(note in each for each in notes.values())]
    return common + [f"for {name}, {note}" for name, each in notes.items() for note in each if note not in common]


def warnings_of_the_sum(estimates: Estimates) -> list[str]:
    """What the fit says against its total, such as that it lacks a region. Those of one region's sampler are not."""
    others = ("there is no total", *(f"in {name}, " for name in estimates.regions))
    return [warning for warning in estimates.summary["warnings"] if not warning.startswith(others)]


def summed(futures: Futures, scenario: Scenario, regions: Sequence[Arms]) -> Arms:
    """The total's series in each arm, and the impact that follows from those, draw by draw.

    A share or a rate is the sum of the regions' numerators over that of their denominators. One for which the model
    gives neither is left out, with any impact that needs it.
    """
    policy, without = (_summed(futures, scenario, [each[arm] for each in regions]) for arm in ARMS[:2])
    impact = jax.device_get(futures.impact(policy, without, scenario))  # pyright: ignore[reportArgumentType]
    return dict(zip(ARMS, (policy, without, impact), strict=True))


def _summed(futures: Futures, scenario: Scenario, regions: Sequence[Solution]) -> Solution:
    def all_have(*names: str) -> bool:
        return all(name in each for each in regions for name in names)

    def total(name: str) -> np.ndarray:
        return np.sum([each[name] for each in regions], axis=0)

    found = {}
    for name, quantity in futures.quantities_of(scenario).items():
        if all_have(name, *terms_of(name)):
            above, below = map(total, terms_of(name))
            blank = np.nan if futures.may_be_blank(name, scenario) else 0.0
            found[name] = np.divide(above, below, out=np.full(below.shape, blank), where=below != 0)
        elif all_have(name) and (quantity.unit == "people" or name in ("discounted_cost", *futures.policies.money)):
            found[name] = total(name)
    return found
