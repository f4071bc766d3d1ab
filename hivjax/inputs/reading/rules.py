"""The steps of reading that can change what a text is taken to say."""

from typing import NamedTuple


class Rules(NamedTuple):
    """Which of those steps are taken. Every file gets all of them.

    A stored result's text is read as it was for its fit, and `results/migrations.py` says which steps that leaves out.
    """

    reads_thousands: bool = True  # a column decides whether the mark in 812.347 is decimal
    reads_spans_of_years: bool = True  # such as 2001-02
    reads_dates: bool = True  # a column may say what period a row is of, and a whole year among decimal dates is exact
    reads_stated_units: bool = True  # such as "per 1,000", in a heading, a title or a column
    picks_country: bool = True  # a table of several countries must be told which
    prefers_se: bool = True  # to an interval that is just two of them either side
    assumes_clusters: bool = True  # for a survey that has only a number tested
    judges_comments: bool = True  # a line that begins with # may be data
    drops_contradictions: bool = True  # finer rows that cannot be of the same people as a coarser one
    compares_by_place: bool = True  # a held-out site or area is compared only if its like was fitted
    checks_statements: bool = True  # titles and columns may say that the figures are of something else
    checks_meaning: bool = True  # names, headings, levels of intervals and implausible values
    pools_bands: bool = True  # finer rows that make up a group of a user's model
    fits_ages_in_epp: bool = True  # EPP-ASM takes surveys of other ages than 15-49 and 15+
    normalises_site_prior: bool = True  # of EPP's variance between antenatal sites, which the evidence includes
