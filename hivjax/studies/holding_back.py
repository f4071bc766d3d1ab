"""The rows that a study holds back from a whole one, by which it runs that study's compiled programs.

Its model is still solved at their dates, and its likelihood has a stand-in for each (see `Term.padded`). So a recipe
keeps each one's source, site and stratum, but never its figure. The dates are among the ends of the solver's steps,
which is why they are stored with a result.
"""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

from hivjax.studies.rows import identity
from hivjax.surveillance import Observation, Stratum


def lacking(rows: Sequence[Observation], whole: Sequence[Observation]) -> list[Observation]:
    """Those of `whole` that are not among `rows`. There are none, if `rows` has any that `whole` does not."""
    unmatched, found = Counter(map(identity, rows)), []
    for row in whole:
        if unmatched[identity(row)]:
            unmatched[identity(row)] -= 1
        else:
            found.append(row)
    return [] if unmatched.total() else found


def as_stored(rows: Sequence[Observation]) -> list[list[Any]]:
    return [[row.source, row.site, *row.stratum] for row in rows]


def rows_of(stored: Sequence[Sequence[Any]]) -> list[Observation]:
    return [Observation(source, Stratum(*stratum), math.nan, site=site) for source, site, *stratum in stored]
