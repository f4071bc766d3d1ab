"""The design effect of a household survey that gives only its number tested."""

from collections.abc import Collection, Sequence

from hivjax.inputs.options import DataOptions, option
from hivjax.inputs.reading.notes import row_numbers
from hivjax.inputs.reading.text import Source
from hivjax.inputs.tidy.prevalence_rows import PrevalenceRow

# Household surveys sample clusters, and weight them. In four of Malawi's, prevalence at ages 15-49 has design effects
# of 1.6 to 2.7 by sex, and 2.4 to 3.6 in both sexes together. Narrower age groups have smaller ones.
USUAL_DESIGN_EFFECT = 2.0
_OF_SURVEYS = ("survey", "diagnosed", "art_coverage")


def with_design_effects(
    source: Source, rows: Sequence[PrevalenceRow], options: DataOptions, needing_errors: Collection[str]
) -> tuple[list[PrevalenceRow], list[str]]:
    """The rows, with the usual design effect given to surveys that state only `n`; and a note on those.

    `needing_errors` are the sources whose term takes each row's own error as all the error that there is.

    A term that says itself how its rows scatter, such as a binomial one, is left as its study declares it.
    """
    assumed = {
        row.position
        for row in (part for row in rows for part in row.parts or (row,))
        if row.source in _OF_SURVEYS and row.source in needing_errors and row.design_effect is None
        if row.observation(options).rests_on_n
    }
    if not assumed or options.design_effect is not None or not source.rules.assumes_clusters:
        return list(rows), []
    note = (
        f"in {row_numbers(assumed)}, a survey has only n, so its standard error takes a design effect of "
        f"{USUAL_DESIGN_EFFECT:g}: for its own, or for 1 in a simple random sample, use {option('design_effect', 'D')}"
    )
    assumed -= {row.position for row in rows if row.parts}  # a pool has its own already, from those of its parts
    return [row._replace(design_effect=USUAL_DESIGN_EFFECT) if row.position in assumed else row for row in rows], [note]
