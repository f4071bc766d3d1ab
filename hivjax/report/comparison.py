"""The table and files of a comparison of fits."""

from pathlib import Path

from hivjax import wording
from hivjax.analyses.comparison import Comparison
from hivjax.files import write_files
from hivjax.pages.document import Document
from hivjax.spreadsheet import csv_text

REPORT = "compare.html"
HOW_TO_READ = (
    "Higher is better, and each difference is from the best fit. The evidence judges priors and model together; "
    "its error is Monte Carlo error. LOO's elpd judges how well each point is predicted from the rest; its error is "
    "that of having so few points. A difference of under two errors says little."
)


def table(comparison: Comparison) -> wording.Table:
    rows = [["Fit", "Log evidence", "Difference", "LOO elpd", "Difference", "Largest LOO k̂"]]
    for name, row in comparison.table.to_dict("index").items():
        keys = ("log_evidence", "log_bayes_factor", "elpd_loo", "elpd_difference")
        figures = (f"{row[key]:.2f} ± {row[f'{key}_se']:.2f}" if row[key] else "" for key in keys)
        rows.append(
            [f"{name}{'' if row['converged'] else ' (NOT CONVERGED)'}", *figures, f"{row['largest_loo_pareto_k']:.2f}"]
        )
    return rows


def fill(comparison: Comparison, page: Document) -> None:
    page.cautions(comparison.notes, fatal=not comparison.converged)
    page.table(table(comparison))
    page.paragraph(HOW_TO_READ)


def html(comparison: Comparison) -> str:
    fill(comparison, page := Document("Fits side by side"))
    page.caveats(comparison.caveats)
    return page.html()


def write_comparison(comparison: Comparison, folder: Path) -> None:
    flat = comparison.table.reset_index()
    write_files(folder, {"compare.csv": csv_text(flat.columns, flat.itertuples(index=False)), REPORT: html(comparison)})
