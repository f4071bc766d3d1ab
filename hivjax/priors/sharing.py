"""The parameters that several regions share, so that one value serves them all."""

from collections.abc import Mapping

from hivjax.errors import InputError
from hivjax.priors.prior import Prior, Priors, shapes


def shared_names(priors: Priors) -> list[str]:
    """The parameters that are estimated, and that these priors would share with other regions."""
    found = shapes(priors).items()
    return [name for name, x in found if any(priors[at].shared and not priors[at].is_fixed for at in x.elements)]


def shared_priors(by_region: Mapping[str, Priors]) -> Priors:
    """The priors of the shared parameters, and of the fixed ones that they name. There are none with one region.

    A region that has no use for a shared parameter need not have it. All those that have one must agree on it.
    """
    found: Priors = {}
    if len(by_region) < 2:
        return found
    for region, priors in by_region.items():
        shape_of, names = shapes(priors), shared_names(priors)
        for name in names:  # which grows
            for element in shape_of[name].elements:
                prior = found[element] = priors[element]._replace(integrated=False)
                _require_alike(element, prior, region, by_region)
                for other in (*prior.named.values(), *prior.increasing):
                    if not (priors[other].shared or priors[other].is_fixed):
                        raise InputError(
                            f"{name} is shared by the regions, but its prior reads {other}, which each has to itself. "
                            f"Add shared = true under [{other}]; or, to pool {name} only partly, share {other} alone."
                        )
                    names += [x for x in [other.partition("[")[0]] if x not in names]
    return found


def _require_alike(element: str, prior: Prior, region: str, by_region: Mapping[str, Priors]) -> None:
    name = element.partition("[")[0]
    for other, priors in by_region.items():
        if name not in shapes(priors):
            continue
        theirs = priors.get(element)
        if theirs is None or theirs.vector != prior.vector:
            why = f"it has other elements in {other} than in {region}"
        elif (theirs.family, theirs.settings, theirs.law) != (prior.family, prior.settings, prior.law):
            why = f"its prior is {prior} in {region}, and {theirs} in {other}"
        elif theirs.shared != prior.shared and not prior.is_fixed:
            why = f"only some of their priors say so: compare those of {region} and {other}"
        else:
            continue
        raise InputError(
            f"The regions share {name}, but {why}. Make them alike, or write shared = false under [{name}] "
            "in the priors of every region."
        )
