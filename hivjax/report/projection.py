"""The report and files of a projection."""

import itertools
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from hivjax import wording
from hivjax.files import netcdf, write_files
from hivjax.models.protocol import Headline
from hivjax.projection import Projection, headline_label
from hivjax.report.document import Document, drawing
from hivjax.report.figures import BLUE, COLOURS, GREY, band, over_time, panels
from hivjax.spreadsheet import csv_text

REPORT = "projection.html"


def write_projection(projection: Projection, folder: Path) -> None:
    table = projection.table()
    contents = {
        "projection.nc": netcdf(projection.data),
        "projection.csv": csv_text(list(table.columns), table.itertuples(index=False)),
        REPORT: _page(projection),
    }
    write_files(folder, contents)


def headline_table(projection: Projection, scenario: str) -> wording.Table:
    rows = [["Outcome", "Mean (95% interval)"]]
    for headline in itertools.starmap(Headline, projection.about["scenarios"][scenario]["headlines"]):
        quantity = projection.quantities[headline.quantity]
        draws = projection.draws(scenario, headline.quantity).sel(year=headline.year).to_numpy()
        figures = wording.interval(draws.mean(), *np.quantile(draws, [0.025, 0.975]), unit=quantity.unit)
        rows.append([headline_label(headline, quantity), figures])
    return rows


def _page(projection: Projection) -> str:
    about = projection.about
    draws = projection.data["policy"].sizes["draw"]
    page = Document(
        f"{about['title']}: projections", f"Model {about['model']}, variant {about['variant']}, {draws:,} draws"
    )
    page.cautions(about["notes"], fatal=not about["converged"])
    page.paragraph(
        "Each posterior draw is run with the policy and without it, and the impact is the difference within that draw. "
        "The intervals hold the uncertainty in the fitted parameters, not that in the model's structure or fixed rates."
    )
    with drawing():
        for name, scenario in about["scenarios"].items():
            page.heading(name)
            page.paragraph(wording.sentence(scenario["description"]))
            page.table(headline_table(projection, name))
            caption = "Medians and 95% credible intervals. The dotted line marks the start of the policy."
            page.figure(_figure(projection, name, scenario["start"]), "The course of the epidemic", caption)
    page.caveats(about["caveats"])
    files = ", ".join(f"{file['file']} ({file['sha256'][:12]})" for file in about["inputs"].values())
    page.paragraph(f"From the fit of {files}, with seed {about['settings']['seed']}.", quiet=True)
    page.paragraph("Every series is in projection.csv, and every draw in projection.nc.", quiet=True)
    return page.html()


def _figure(projection: Projection, scenario: str, start: float) -> Figure:
    by_panel: dict[str, list[str]] = {}
    for name, quantity in projection.quantities.items():
        if quantity.panel:
            by_panel.setdefault(quantity.panel, []).append(name)
    figure, all_axes = panels(len(by_panel), 3, (3.4, 2.7))
    for axes, (title, names) in zip(all_axes, by_panel.items(), strict=True):
        if len(names) > 1:
            for name, colour in zip(names, itertools.cycle(COLOURS), strict=False):
                draws = projection.draws(scenario, name)
                band(axes, draws["year"], draws, colour, projection.quantities[name].meaning.partition(":")[0])
            axes.legend(fontsize=7, loc="upper right", ncols=2, columnspacing=0.8, handlelength=1)
        elif names[0] in projection.data["impact"]:
            draws = projection.draws(scenario, names[0]).sel(year=slice(start, None))
            band(axes, draws["year"], draws, BLUE)
        else:
            for arm, colour, label in (("counterfactual", GREY, "Without"), ("policy", BLUE, "With the policy")):
                draws = projection.draws(scenario, names[0], arm)
                band(axes, draws["year"], draws, colour, label)
        axes.axvline(start, color="black", linewidth=0.8, linestyle=":")
        over_time(axes, title, percent=projection.quantities[names[0]].unit == "proportion")
    all_axes[0].legend(loc="lower right")
    return figure
