"""The paper's six figures, drawn from their captions, in the variant `results`."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from hivjax.models.medlock_galvani import tables
from hivjax.models.medlock_galvani.tables import AGE_GAP, BAND_FROM, FEMALE, GROUP_FROM, MALE, STAGE_LABELS
from hivjax.pages.figures import BLUE, COLOURS, GREY, SEX_STYLE, over_time, panels
from hivjax.papers.medlock_galvani.runs import YEARS, Runs
from hivjax.papers.medlock_galvani.statistics import YOUNG, contacts_per_person
from hivjax.surveillance import SEXES

_EDGES = np.append(GROUP_FROM, 90)  # the open group is drawn five years wide
_MIDDLES, _WIDTHS = (_EDGES[1:] + _EDGES[:-1]) / 2, np.diff(_EDGES)


def fig_1(runs: Runs) -> Figure:
    figure, (axes,) = panels(1, 1, (7.0, 3.6))
    for sex, prevalence in zip(SEXES, runs.courses["results"].T, strict=True):
        axes.plot(YEARS, prevalence, label=SEX_STYLE[sex][0], color=SEX_STYLE[sex][1])
    axes.plot(YEARS, runs.courses["methods"][:, -1], "--", color=GREY, label="Both sexes, variant methods")
    over_time(axes, "Prevalence, all ages")
    axes.set_xticks([YEARS[0], *YEARS[YEARS % 20 == 0]])
    axes.legend(loc="lower right")
    return figure


def fig_2(runs: Runs) -> Figure:
    figure, by_sex = _by_age_and_sex()
    for sex, axes in by_sex.items():
        colour, limits = SEX_STYLE[SEXES[sex]][1], runs.limits["results"]
        baseline, raised = (x.infected.sum(axis=0) / x.people for x in (limits["baseline"], limits["young_women"]))
        axes.bar(_MIDDLES, baseline[:, sex], _WIDTHS, color=colour, alpha=0.45, edgecolor="white", label="Asymptotic")
        axes.stairs(raised[:, sex], _EDGES, color=colour, label="With φ = 1.7 in young women")
        start = tables.PREVALENCE_2005[:, sex]
        printed = np.isin(GROUP_FROM, [age for _, age in YOUNG.values()])
        tuned = ~printed & (start > 0)
        axes.plot(_MIDDLES[printed], start[printed], "o", color="black", label="2005, published")
        axes.plot(_MIDDLES[tuned], start[tuned], "o", color="black", markerfacecolor="none", label="2005, a stand-in")
    figure.legend(*by_sex[FEMALE].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def fig_3(runs: Runs) -> Figure:
    figure, by_sex = _by_age_and_sex()
    limit = runs.limits["results"]["baseline"]
    for sex, axes in by_sex.items():
        shares = (limit.infected / limit.people)[..., sex]
        for share, top, label, colour in zip(shares, shares.cumsum(axis=0), STAGE_LABELS, COLOURS, strict=False):
            axes.bar(_MIDDLES, share, _WIDTHS, top - share, color=colour, edgecolor="white", lw=0.4, label=label)
    by_sex[FEMALE].legend(loc="upper left", fontsize=8, reverse=True)
    return figure


def fig_4(runs: Runs) -> Figure:
    figure, both = panels(2, 2, (5.1, 3.2))
    exit_rates = {"the Methods": tables.EXIT_RATE_ADULTS, "the Results": tables.EXIT_RATE_ADULTS_RESULTS}
    for axes, (source, rates) in zip(both, exit_rates.items(), strict=True):
        years = 1 / rates
        for beta, width, end, label, colour in zip(
            tables.INFECTIVITY, years, years.cumsum(), STAGE_LABELS, COLOURS, strict=False
        ):
            axes.bar(end - width / 2, beta, width, color=colour, edgecolor=colour, lw=2 * (beta == 0), label=label)
        axes.set(title=f"Mean durations in {source}", xlabel="Years since infection", xlim=(-0.2, 15.2))
        axes.set_ylim(-0.0002, 0.0086)
    both[0].set_ylabel("Chance of infection per contact")
    both[0].legend()
    return figure


def fig_5(runs: Runs) -> Figure:
    figure, (axes,) = panels(1, 1, (7.0, 3.4))
    for sex, offset in ((FEMALE, -1), (MALE, 1)):
        label, colour = SEX_STYLE[SEXES[sex]]
        axes.bar(BAND_FROM + offset, contacts_per_person(runs)[:, sex], 2, color=colour, label=label)
    axes.set_xticks(BAND_FROM, [f"{age:g}-{age + 4:g}" for age in BAND_FROM])
    axes.set(xlabel="Age", ylabel="Contacts per person-year")
    axes.legend()
    return figure


def fig_6(runs: Runs) -> Figure:
    figure, (axes,) = panels(1, 1, (7.0, 3.4))
    gaps = np.unique(AGE_GAP[runs.contacts > 0])
    axes.bar(gaps, [runs.contacts[gap == AGE_GAP].sum() / runs.contacts.sum() for gap in gaps], 4.5, color=BLUE)
    axes.set(xlabel="The man's age band less the woman's, in years", ylabel="Share of contacts", xticks=gaps)
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    return figure


def _by_age_and_sex() -> tuple[Figure, dict[int, Axes]]:
    figure, both = panels(2, 2, (5.1, 3.6))
    by_sex = dict(zip((FEMALE, MALE), both, strict=True))
    for sex, axes in by_sex.items():
        axes.set(title=SEX_STYLE[SEXES[sex]][0], xlabel="Age", xlim=(0, _EDGES[-1]), ylim=(0, 0.95))
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    both[0].set_ylabel("Prevalence")
    return figure, by_sex
