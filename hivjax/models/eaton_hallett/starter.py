"""What a new study of this model says of its ART programme."""

_PAPERS_LAST_YEAR = 2011  # ART beyond this is more than the paper's dropout rates can hold
_LOW_DROPOUT = 0.2
_PROGRAMME = """\
# How the model reaches the reported share of adults on ART. The report shows whether it does.
[programme]
# The CD4 threshold from each date. Without this line: those in the ART file, or else WHO's.
# eligibility = [[2004, 200], [2010, 350], [2016, "all"]]
# Multiplies the rates of leaving ART. The paper's (1) cannot keep much over half of infected people treated.
{dropout}"""


def programme(last_date: float | None) -> tuple[str, list[str]]:
    """The study's [programme] table, and notes. `last_date` is that of its data, if it has an ART file of its own."""
    if last_date is None or last_date <= _PAPERS_LAST_YEAR:
        return _PROGRAMME.format(dropout=f"# dropout = {_LOW_DROPOUT}"), []
    note = f"dropout from ART is assumed to be {_LOW_DROPOUT} times the paper's, to hold recent coverage"
    return _PROGRAMME.format(dropout=f"dropout = {_LOW_DROPOUT} # assumed"), [note]
