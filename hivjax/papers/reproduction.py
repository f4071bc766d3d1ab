"""What every reproduction hands back."""

from typing import NamedTuple

from hivjax.wording import Table


class Reproduction(NamedTuple):
    table: Table  # the paper's figures beside ours
    notes: list[str]
    converged: bool = True
