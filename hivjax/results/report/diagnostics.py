"""The report's sections on the samplers."""

from collections.abc import Mapping, Sequence
from typing import Any

import arviz_stats
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from hivjax.pages.document import Document
from hivjax.pages.figures import BLUE, GREEN, GREY, ORANGE, panels
from hivjax.results.layout import Groups, numbered
from hivjax.wording import decimals, number
from imisjax.toolkit import HIGHEST_PARETO_K

_MOST_SHOWN = 24  # traces
_REPLICATES = (("Final draws", "black"), ("Search 1", BLUE), ("Search 2", ORANGE), ("Follow-ups", GREEN))


def of_imis(page: Document, data: Groups, summary: Mapping[str, Any]) -> None:
    if "imis_history" in data:
        caption = (
            "Two independent searches each raise the likelihood's power to 1 and then refine a proposal; their figures "
            "are of each step's own draws. The result rests on the final draws alone, made after the proposals were "
            "frozen. Their k̂ should be below the dashed line. A follow-up is a search for a part that they lacked."
        )
        if summary["settings"]["classic"]:
            caption = "Classic IMIS: each step's figures are of all the draws so far."
        if "joint" in summary:
            caption = f"This is the region's fit by itself, from which the joint fit began. {caption}"
        caption += " These draws are not Markov chains, so they have an effective sample size but no R-hat."
        if summary["imis"]["failed_evaluations"]:
            caption += (
                " A simulation fails when the solver overflows, as it can for an explosive epidemic from the prior."
            )
        page.heading("How IMIS converged")
        page.figure(convergence(data), "IMIS's diagnostics at each step", caption)
    if summary["cross_check"]:
        caption = (
            "Each parameter's mean and outer quantiles, by the two samplers. Two correct samplers leave every point in "
            "the shaded band. Larger differences are drawn at the edge."
        )
        page.heading("The cross-check")
        page.figure(cross_check(summary["cross_check"]), "Differences between the two samplers", caption)


def of_nuts(page: Document, data: Groups, summary: Mapping[str, Any]) -> None:
    nuts, chains = summary["nuts"], xr.DataTree.from_dict({"posterior": data["nuts"].drop_vars("superchain")})
    page.heading("The NUTS chains")
    page.paragraph(
        f"{nuts['chains']} chains of {nuts['draws']} draws, in 8 superchains whose members share a start. Nested R-hat "
        f"compares the superchains, and should be at most 1.02. {nuts['divergences']} of the "
        f"{nuts['chains'] * nuts['draws']:,} transitions diverged; over 1% would count as a failure."
    )
    if nuts["share_within_bounds"] < 1:
        page.paragraph(
            f"The chains may stray a little beyond some bounds of the prior. The {1 - nuts['share_within_bounds']:.0%} "
            "of draws that did are left out of the posterior and the cross-check, but are in the table and plots here, "
            "whose means therefore differ a little."
        )
    table: Any = arviz_stats.summary(chains, ci_prob=0.95, ci_kind="eti", round_to="none")  # pyright: ignore[reportArgumentType]
    rows = [["Name", "Mean", "sd", "Error of mean", "Bulk ESS", "Tail ESS", "Nested R-hat"]]
    for name, x in table.to_dict("index").items():
        places = decimals(x["sd"])
        spread = [f"{x['mean']:.{places}f}", f"{x['sd']:.{places}f}", f"{x['mcse_mean']:.{places + 1}f}"]
        rows.append(
            [name, *spread, f"{x['ess_bulk']:,.0f}", f"{x['ess_tail']:,.0f}", number(nuts["rhat"][name], ".3f")]
        )
    page.table(rows)
    slowest = set(table["ess_bulk"].nsmallest(_MOST_SHOWN).index)
    trace, rank = trace_and_rank(data, [name for name in table.index if name in slowest], nuts["min_ess"] or 0)
    caption = "One colour for each superchain, with its chains end to end. They should overlap, with no drift."
    if len(slowest) < len(table):
        caption += f" These are the {len(slowest)} parameters with the smallest ESS."
    page.figure(trace, "Traces", caption)
    caption = (
        "Each superchain's, as departures from a uniform distribution. Lines should keep close to the grey envelope; "
        "one far from it is a superchain that sits apart."
    )
    page.figure(rank, "Ranks", caption)


def convergence(data: Groups) -> Figure:
    history = data["imis_history"]
    history = history.isel(step=history["stage"] != "modes") if (history["stage"] == "flow").any() else history
    quantities = {
        "power": "Power of the likelihood",
        "log_evidence": "Log evidence, at full power",
        "ess": "Effective sample size",
        "expected_unique": "Expected unique points in 3,000",
        "max_weight": "Largest weight",
        "pareto_k": "Pareto k̂",
    }
    figure, all_axes = panels(len(quantities), 3, (3.4, 2.4))
    lengths = np.bincount(history["replicate"], minlength=4)
    begins = {3: lengths[1:3].max(), 0: lengths[1:3].max() + lengths[3]}
    for replicate in dict.fromkeys(history["replicate"].to_numpy()):
        steps = history.isel(step=history["replicate"] == replicate)
        number = np.arange(1, steps.sizes["step"] + 1) + begins.get(replicate, 0)
        label, colour = _REPLICATES[replicate]
        style = {"color": colour, "label": label, "markersize": 2.5 if replicate else 5}
        for axes, name in zip(all_axes, quantities, strict=True):
            shown = np.isfinite(steps[name]) & ((steps["power"] == 1) | (name != "log_evidence"))
            axes.plot(number, steps[name].where(shown), "o-", linewidth=1, **style)
    for axes, (name, title) in zip(all_axes, quantities.items(), strict=True):
        axes.set(title=title, xlabel="Step")
        axes.xaxis.get_major_locator().set_params(integer=True)  # pyright: ignore[reportCallIssue]
        if name in ("power", "ess", "max_weight") and (history[name] > 0).any():
            axes.set_yscale("log", nonpositive="mask")
            if np.ptp(np.log10(axes.get_ylim())) > 2:  # they are slow to draw, and the decades are then enough
                axes.minorticks_off()
    all_axes[-1].axhline(HIGHEST_PARETO_K, color=GREY, linestyle="--", linewidth=1)
    all_axes[0].legend(loc="lower right")
    return figure


def cross_check(check: Mapping[str, Any]) -> Figure:
    names = list(dict.fromkeys(row["parameter"] for row in check["comparisons"]))
    figure, (axes,) = panels(1, 1, (8, 1.2 + 0.24 * len(names)))
    edge = 2 * check["limit"]
    for statistic, marker, colour in (("2.5%", "<", ORANGE), ("mean", "o", BLUE), ("97.5%", ">", GREEN)):
        rows = [row for row in check["comparisons"] if row["statistic"] == statistic]
        z = np.clip([edge if row["z"] is None else row["z"] for row in rows], -edge, edge)
        positions = [names.index(row["parameter"]) for row in rows]
        axes.plot(z, positions, marker, color=colour, markersize=5, label=statistic)
    axes.axvspan(-check["limit"], check["limit"], color=GREY, alpha=0.13, linewidth=0, label="agreement")
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.set_yticks(range(len(names)), names)
    axes.set(
        xlim=(-1.05 * edge, 1.05 * edge),
        ylim=(len(names) - 0.4, -0.6),
        xlabel="NUTS less IMIS, in Monte Carlo errors",
    )
    figure.legend(loc="outside upper center", ncols=4)
    return figure


def superchains(data: Groups, names: Sequence[str]) -> xr.DataTree:
    """The chains that share a start, end to end: eight lines can be read, and 96 cannot."""
    chains = data["nuts"]
    count = len(np.unique(chains["superchain"]))
    joined = {name: (("chain", "draw"), chains[name].to_numpy().reshape(count, -1)) for name in names}
    return xr.DataTree.from_dict({"posterior": numbered(xr.Dataset(joined))})


def trace_and_rank(data: Groups, names: Sequence[str], ess: float) -> tuple[Figure, Figure]:
    import arviz_plots  # slow to import, and needed only here

    chains = superchains(data, names)
    height = 1.6 * -(-len(names) // 4)
    layout = {"backend": "matplotlib", "col_wrap": 4, "figure_kwargs": {"figsize": (10.2, height), "layout": "none"}}
    trace = arviz_plots.plot_trace(
        chains, visuals={"trace": {"linewidth": 0.4, "alpha": 0.7}, "xlabel": False}, **layout
    )
    # Thinned to about the smallest ESS, since the envelope is for independent draws.
    every = int(np.clip(data["nuts"][names[0]].size / max(ess, 1), 1, chains["posterior"].sizes["draw"] / 20))
    rank = arviz_plots.plot_rank(
        chains.isel(draw=slice(None, None, every)),
        visuals={"ecdf_lines": {"linewidth": 0.8}, "xlabel": False},
        stats={"ecdf_pit": {"n_simulations": 300}},
        **layout,
    )
    figures = trace.viz["figure"].item(), rank.viz["figure"].item()
    for figure in figures:  # fixed margins take half the time to draw
        figure.subplots_adjust(0.06, 0.25 / height, 0.99, 1 - 0.25 / height, wspace=0.3, hspace=0.55)
    for axes in (*figures[0].axes, *figures[1].axes):
        axes.locator_params(nbins=3)
        axes.title.set_fontsize(9)
        axes.tick_params(labelsize=7)
        axes.ticklabel_format(axis="y", useOffset=False)
    return figures
