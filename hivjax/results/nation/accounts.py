"""What became of each row of the data across all the regions, so that a row which no region takes is not lost."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from hivjax.inputs.options import DataOptions
from hivjax.inputs.prevalence import comparison_options
from hivjax.inputs.tidy.ledger import COMPARED, FITTED, Account, Ledger
from hivjax.inputs.tidy.selection import ONE_REGION
from hivjax.studies.study import Study

_NO_FIT = "none of these fits is of their region"


def accounts(studies: Sequence[Study]) -> list[Account]:
    """An account of the rows of each data file, however many of the regions share it."""
    sharing: defaultdict[tuple[str, str], list[Study]] = defaultdict(list)
    for study in studies:
        for kind in study.ledgers:
            sharing[kind, study.sources[kind].sha256].append(study)
    return [_account(kind, each) for (kind, _), each in sharing.items()]


def shared_notes(by_region: Iterable[Iterable[str]]) -> list[str]:
    """The regions' notes, each once, and without those that say only that a region's fit leaves out the others."""
    return list(dict.fromkeys(note for notes in by_region for note in notes if f"because {ONE_REGION}" not in note))


def _account(kind: str, studies: Sequence[Study]) -> Account:
    recipe, by_region = studies[0].recipe, [study.ledgers[kind].fates for study in studies]
    options = DataOptions(**recipe.data_options)
    source = recipe.sources[kind]._replace(rules=recipe.reading_rules)
    ledger = Ledger(kind, source, comparison_options(options) if kind == "comparison" else options)
    for row in sorted(set().union(*by_region)):
        fates = [each[row] for each in by_region if row in each and not each[row].startswith(ONE_REGION)]
        ledger.enter([row], next((fate for fate in (FITTED, COMPARED, *fates) if fate in fates), _NO_FIT))
    return ledger.account(recipe.unconverted.get(kind, {}))
