"""EPP's own fit of an area, as a result keeps it to show beside ours. It plays no part in any likelihood."""

import json
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from hivjax.inputs.reading.text import Source

TABLE = "epp_fit"  # its name among the tables that a model reads from its inputs

Datum = tuple[str, int, float]  # a row of data: its source, its calendar year and its figure


def datum(source: str, date: float, value: float) -> Datum:
    """A row in the form in which it is looked for among EPP's. The rounding hides how each was written down."""
    return source, int(date), round(value, 7)


class Curve(NamedTuple):
    """Prevalence or incidence at ages 15-49, as proportions, with 95% bounds if there are any."""

    years: Sequence[int]
    values: Sequence[float]
    lower: Sequence[float] = ()
    upper: Sequence[float] = ()


class Method(NamedTuple):
    """How EPP fitted one of its regions."""

    region: str
    curve: str  # such as "r-hybrid"
    with_ages: bool | None  # None if the file does not say
    calibration: str  # EPP's word for what it did to the curve after the fit, or "" if it did nothing


class PublishedFit(NamedTuple):
    """What the file tells of its own estimate. Whatever it does not tell is empty."""

    own: Mapping[str, Curve] = {}  # of the area that the study is of, by measure
    whole: Mapping[str, Curve] = {}  # of the file's whole area
    methods: Sequence[Method] = ()  # of those of EPP's regions that make up the study's area
    data: Sequence[Datum] | None = None  # the rows that EPP has in use there
    incidence_source: str = ""  # from which Spectrum takes its incidence
    adjustment: Curve | None = None  # the factors by which Spectrum multiplied EPP's incidence, if it did
    adjustment_cap: float | None = None
    spectrum_has_another_fit: bool = False  # its copy of EPP's curves is not that which EPP last saved
    on_art: Sequence[Sequence[float]] = ()  # the file's own numbers or percentages on ART, by year and sex

    def as_text(self) -> str:
        return json.dumps(self._asdict())

    @classmethod
    def from_text(cls, source: Source) -> "PublishedFit":
        stored = cls(**json.loads(source.text))
        return stored._replace(
            own={measure: Curve(*x) for measure, x in stored.own.items()},
            whole={measure: Curve(*x) for measure, x in stored.whole.items()},
            methods=[Method(*x) for x in stored.methods],
            data=None if stored.data is None else [datum(*x) for x in stored.data],
            adjustment=stored.adjustment and Curve(*stored.adjustment),
        )


class Beside(NamedTuple):
    """What a model tells of how its study stands to the file's own estimate."""

    fit: PublishedFit | None  # None if the study's inputs hold none
    is_whole_area: bool  # if not, the study is of one of the file's several regions
    has_regional_ages: bool  # a region of several has its own structure by age, and not the nation's
    other_art_years: Sequence[int]  # in which the study's ART is not the file's
    bounds_note: str  # sentences on when Spectrum's own bounds were made
