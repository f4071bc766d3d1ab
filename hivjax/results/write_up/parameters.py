"""The table of priors and posteriors."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hivjax import wording
from hivjax.results.write_up.parts import Part, by_fit, heading_of_estimates, with_interval

_COLUMNS = ("region", "parameter", "meaning", "kind", "prior", "source", "estimate", "median", "mean", "lower", "upper")
_KINDS = ("estimated", "derived", "fixed")


def table(parts: Sequence[Part], caution: str) -> pd.DataFrame:
    """A row for each parameter of each region. One that regions share has one row, whose region names them."""
    rows = []
    for fit in by_fit(parts):
        own = [(part, row) for part in fit for row in _rows(part)]
        shared: dict[str, dict[str, Any]] = {}
        for name in dict.fromkeys(row["parameter"] for part, row in own if part.is_shared(row["parameter"])):
            having = [(part.region, row) for part, row in own if row["parameter"] == name]
            regions = "shared" if len(having) == len(parts) else f"shared by {', '.join(x for x, _ in having)}"
            shared[name] = having[0][1] | {"region": regions}
        rows += [*shared.values(), *(row for _, row in own if row["parameter"] not in shared)]
    return pd.DataFrame(rows, columns=list(_COLUMNS)).assign(caution=caution)


def _rows(part: Part) -> Iterator[dict[str, Any]]:
    summary, draws = part.summary, part.draws("posterior")
    priors, fixed = summary["priors"], summary["fixed"]
    kinds = {name: "fixed" if name in fixed else "estimated" for name in priors}
    kinds |= {name: "derived" for name in summary["parameters"] if name not in priors}
    for name in sorted(kinds, key=lambda name: _KINDS.index(kinds[name])):
        about = priors.get(name) or {"meaning": summary["derived"].get(name.partition("[")[0], "")}
        row = {"region": part.region, "parameter": name, "meaning": wording.capitalised(about["meaning"])}
        row |= {"kind": kinds[name], "prior": about.get("prior", "derived"), "source": about.get("source", "")}
        if name in fixed:
            yield row | {"prior": "fixed", "estimate": f"{fixed[name]:.10g} (fixed)", "median": fixed[name]}
        elif name in draws:
            median, lower, upper = np.quantile(draws[name], [0.5, 0.025, 0.975]).tolist()
            found = {"median": median, "mean": draws[name].mean(), "lower": lower, "upper": upper}
            yield row | found | {"estimate": with_interval(median, lower, upper)}
        else:
            yield row | {"estimate": "n/a"}


def in_words(frame: pd.DataFrame, parts: Sequence[Part]) -> wording.Table:
    """The table as a paper would print it. A column that is blank throughout is left out."""
    headings = {"region": "Region", "parameter": "Parameter", "meaning": "Meaning", "prior": "Prior"}
    headings |= {"source": "Source", "estimate": heading_of_estimates(parts)}
    shown = [key for key in headings if any(frame[key]) and (key != "region" or len(parts) > 1)]
    return [[headings[key] for key in shown], *frame[shown].to_numpy().tolist()]
