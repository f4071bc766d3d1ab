"""EPP's table of the urban and the rural population by age and sex, which a few PJNZ files hold as `_subp.bak`."""

import csv
import re

import numpy as np
from jaxtyping import Float

from hivjax.errors import InputError

_AGES = 81
_BLOCK = re.compile(r'^\d+,"[^"\n]*","([UR])","(Male|Female)"[\s,]*$', re.MULTILINE)  # the line that begins one


def urban_and_rural(text: str, years: range, place: str) -> Float[np.ndarray, "2 year 81 sex"]:
    """The urban and then the rural population in these years. The table's first and last years hold beyond its ends.

    Some figures may be negative.
    """
    first, blocks = re.search(r"^STARTYEAR=(\d{4})\b", text, re.MULTILINE), list(_BLOCK.finditer(text))
    starts = {(block[1], block[2]): block.end() for block in blocks}
    if not first or len(blocks) != 4 or len(starts) != 4:
        raise InputError(f"{place}: it is not one table each of urban and rural men and women, with a first year")

    def block(start: int) -> list[list[str]]:
        return [list(filter(None, row)) for row in csv.reader(text[start:].lstrip().splitlines()[:_AGES])]

    try:
        people = np.array([[block(starts[area, sex]) for sex in ("Male", "Female")] for area in "UR"], float)
    except (ValueError, csv.Error):
        people = np.empty(0)
    if people.shape[:3] != (2, 2, _AGES) or not people.size or not (np.abs(people) < 1e12).all():
        raise InputError(f"{place}: it does not have a number for each age from 0 to 80+ in each year")
    columns = (np.array(years) - int(first[1])).clip(0, people.shape[-1] - 1)
    return people[..., columns].transpose(0, 3, 2, 1)
