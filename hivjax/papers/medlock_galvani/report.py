"""Run the paper's calculations, and write its figures and the comparison."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax

from hivjax import wording
from hivjax.models.medlock_galvani.model import INPUT_CAVEATS, MedlockGalvani
from hivjax.models.medlock_galvani.tables import FEMALE
from hivjax.pages.document import Document
from hivjax.papers.medlock_galvani import figures
from hivjax.papers.medlock_galvani.runs import SHOWN, Runs, run_all
from hivjax.papers.medlock_galvani.statistics import YOUNG, Statistic, of_variant, published, young_groups
from hivjax.papers.reproduction import Reproduction, drawn, write
from hivjax.spreadsheet import csv_text
from imisjax.toolkit import Listener

Found = Mapping[str, Mapping[str, Statistic]]  # by variant and quantity

_CAPTIONS = {
    "1": "Prevalence from 2005 to 2100. The early years depend on the stand-in for prevalence in 2005.",
    "2": "Asymptotic prevalence by age, beside that of 2005. The stand-in is tuned to the paper's total of 10.8%.",
    "3": "Asymptotic prevalence by stage of infection and age.",
    "4": "Infectivity over an average adult's infection. People with AIDS are taken to have no contacts.",
    "5": "Contacts at the start of 2005. Those of women aged 50-54 are reconstructed, and so is their share of men's.",
    "6": "The difference in age between partners at the start of 2005.",
}


def reproduce(folder: Path, progress: Listener, options: Mapping[str, Any]) -> Reproduction:
    """Write the paper's figures, tables and report to `folder`. Nothing is sampled, so `options` change nothing."""
    with jax.enable_x64(True):
        runs = run_all(progress)
    images = drawn(figures, _CAPTIONS, runs, progress)

    found, paper = {variant: of_variant(runs, variant) for variant in SHOWN}, published()
    table, rows = [["", "Paper", *SHOWN, "Reproduced"]], []
    for name in dict.fromkeys([*paper.index, *found["results"]]):
        ours = [found[variant][name] for variant in SHOWN]
        theirs = tolerance = verdict = None
        if name in paper.index:
            theirs, tolerance = paper.loc[name, ["value", "tolerance"]]
            verdict = "yes" if abs(ours[0].value - theirs) <= tolerance else "no"
            label = ours[0].label
            if paper.loc[name, "where"].startswith("implied"):
                label += ", as implied"
            table.append([label, f"{theirs:g}", *(x.text for x in ours), verdict])
        rows.append((name, theirs, *(x.value for x in ours), tolerance, verdict))

    notes = _not_reproduced(runs, found)
    tables = {"comparison.csv": csv_text(["quantity", "paper", *SHOWN, "tolerance", "reproduced"], rows)}
    write(folder, tables, images, _page(runs, found, table, images, notes))
    return Reproduction(table, [f"not reproduced: {note}" for note in notes])


def _not_reproduced(runs: Runs, found: Found) -> list[str]:
    results, methods, slow = found["results"], found["methods"], runs.limits["methods"]["slow_stages"]
    return [
        f"the baseline R0 = 1.6. It is {results['baseline_r0'].text} in “results” and {methods['baseline_r0'].text} in "
        "“methods”, and the paper itself calls 2.03 a 3% rise on it. The census in place of the stable population "
        f"would give {runs.methods_r0_in_census:.3f} in “methods”, but nothing shows that the authors did that",
        "any published prevalence on the Methods' age step of 0.1 years. The baseline is then "
        f"{methods['baseline_prevalence'].text}%; with the Results' stage durations it is {slow.percent():.2f}%, and "
        f"{slow.percent(FEMALE, 20, 25):.2f}% in women aged 20-24",
        "on that age step, the finding that φ = 1.7 lifts all four young groups above their 2004 prevalence. It lifts "
        f"{methods['young_women_groups_above_2004'].text} of them, so the finding depends on the wide age bands",
        "prevalence in 2005 outside ages 15-24, which is only in the paper's Fig. 2. Its figures were not available, "
        "so ours follow their captions and could not be compared with them",
    ]


def _page(runs: Runs, found: Found, table: wording.Table, images: Mapping[str, bytes], notes: list[str]) -> Document:
    page = Document("Medlock & Galvani, reproduced", MedlockGalvani.about.citation)
    page.heading("The paper's numbers beside ours")
    page.paragraph(
        "The Methods describe an age step of 0.1 years, which is the variant “methods”. The published numbers come "
        "back instead from “results”, which has 19 age bands and the longer stages that the Results quote. That is an "
        "inference from the numbers: the authors do not say so. “annual” has cells of one year. The last "
        "column says whether “results” agrees with the paper, within the tolerance given in comparison.csv."
    )
    page.table(table)
    page.paragraph(
        "The fill for the lost column of contacts was chosen to meet the three statistics of contacts, so those are "
        "not independent checks. The medians run from the end of acute infection, at the Methods' rates.",
        quiet=True,
    )
    page.section("What cannot be reproduced", notes)

    page.heading("Figures, from the variant “results”")
    for number, caption in _CAPTIONS.items():
        page.figure(images[number], f"Fig. {number}", caption)

    page.heading("Beyond the paper")
    page.paragraph("The baseline as the age step shrinks, with the Methods' rates. Prevalences are asymptotic, in %.")
    header = ["Age step, years", "R0", "All ages", "Ages 15-49", *map(wording.capitalised, YOUNG)]
    rows = [
        [step, f"{x.r0:.4f}", *(f"{y:.2f}" for y in (x.percent(), x.percent(age_from=15, age_to=50), *young_groups(x)))]
        for step, x in runs.by_age_step.items()
    ]
    page.table([header, *rows])
    quoted = published().index
    others = [
        [x.label, *(found[variant][name].text for variant in SHOWN)]
        for name, x in found["results"].items()
        if name not in quoted
    ]
    page.table([["", *SHOWN], *others], folded="Quantities that the paper does not give")
    page.caveats(
        [
            *INPUT_CAVEATS,
            "prevalence in 2005 is tuned to 22.02% in women aged 25-54 and men aged 25-64, and assumed to be zero in "
            "children and the old. R0 and the asymptotic results do not depend on it",
        ]
    )
    return page
