"""The exception that a user's mistake raises."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches


class InputError(ValueError):
    """A file or an option is wrong. The message names the file, the place and the cure."""


class Inaccurate(InputError):
    """The solver's steps are too long for what was asked. A caller that can shorten them catches this."""


class SeveralRegions(InputError):
    """The model is fitted to one region at a time, and none was chosen."""

    def __init__(self, message: str, regions: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.regions = list(regions)


def suggest(name: str, known: Iterable[str]) -> str:
    """The cure for an unknown name: the nearest known one, or else all of them."""
    known = list(known)
    close = get_close_matches(name.lower(), known, n=1, cutoff=0.7)
    return f"Did you mean '{close[0]}'?" if close else f"Choose from: {', '.join(known)}."


def known(name: str, names: Iterable[str], what: str) -> str:
    """Return `name` if it is among `names`, and otherwise raise `InputError` with a suggestion."""
    names = list(names)
    if name not in names:
        raise InputError(f"There is no {what} '{name}'. {suggest(name, names)}")
    return name
