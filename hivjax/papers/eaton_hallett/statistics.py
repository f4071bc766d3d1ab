"""The numbers that the paper quotes, worked out from the late lobe and from the whole posterior."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy.interpolate import CubicSpline

from hivjax.bundled import bundled
from hivjax.papers.eaton_hallett.runs import Run, Runs

Draws = Float[np.ndarray, " draw"]


def published(name: str) -> pd.DataFrame:
    return pd.read_csv(bundled("data") / "eaton-hallett-2014" / name, index_col=0)


def residuals(outcome: Draws, *predictors: Draws) -> Draws:
    """The residuals of the least-squares fit of `outcome` on the predictors."""
    design = np.column_stack([np.ones_like(outcome), *predictors])
    return outcome - design @ np.linalg.lstsq(design, outcome)[0]


def r_squared(outcome: Draws, *predictors: Draws) -> float:
    return float(1 - residuals(outcome, *predictors).var() / outcome.var())


def correlations(one: Draws, others: Float[np.ndarray, "draw column"]) -> Float[np.ndarray, " column"]:
    return np.corrcoef(one, others, rowvar=False)[0, 1:]


def peak_and_fall(years: np.ndarray, incidence: Float[np.ndarray, "draw year"]) -> tuple[Draws, Draws]:
    """The date of each draw's peak, and the percent by which its incidence is lower ten years on."""
    per_year, count = 20, np.arange(len(incidence))
    dates = np.arange(years[0], years[-1], 1 / per_year)
    curves = CubicSpline(years, incidence, axis=1)(dates)
    peak = curves[:, : -10 * per_year].argmax(axis=1)
    return dates[peak], 100 * (1 - curves[count, peak + 10 * per_year] / curves[count, peak])


def correlation_table(run: Run, kept: Bool[np.ndarray, " draw"]) -> pd.DataFrame:
    """The correlations between parameters in the `kept` draws, as in the paper's Table S6."""
    return pd.DataFrame({name: run.parameter(name)[kept] for name in published("table-s6.csv")}).corr()


def statistics(runs: Runs, late_only: bool) -> dict[str, tuple[str, tuple[float, ...]]]:
    """The figures to compare with the paper's, by name.

    Each is a label; and a mean with its central 95%, or a single number.
    """
    main = runs.main
    kept = main.late | (not late_only)
    early, reductions = main.early_share[kept], main.reductions[kept]
    r0, r0_after, decline, movement, infectiousness = (
        main.parameter(name)[kept]
        for name in ("r0_start", "r0_after_decline", "contact_decline", "risk_movement_rate", "early_infectiousness")
    )
    log_ratio, by_year = np.log(infectiousness), correlations(early, reductions)
    peak, fall = peak_and_fall(main.years, main.arms["counterfactual"]["incidence"][kept])
    table_s6 = correlation_table(main, kept)
    gaps = (table_s6 - published("table-s6.csv")).to_numpy()[np.triu_indices(len(table_s6), 1)]

    found = {
        "contact_decline_percent": ("Fall in the contact rate, %", 100 * decline),
        "r0_start": ("R0 at the start", r0),
        "r0_after_decline": ("R0 after the fall", r0_after),
        "early_share_percent": ("Early share of transmission in 2010, %", early),
        "incidence_peak_year": ("Year of peak incidence", peak.mean()),
        "incidence_fall_percent": ("Fall in incidence over the next ten years, %", fall),
        "r2_early_share_on_log_infectiousness": ("R² of the early share on log βE/βA", r_squared(early, log_ratio)),
        "r2_early_share_on_log_infectiousness_and_movement": ("... and on ψ", r_squared(early, log_ratio, movement)),
        "r2_early_share_on_inverse_r0": ("R² of the early share on 1/R0", r_squared(early, 1 / r0)),
        "r2_r0_start_on_log_infectiousness_and_movement": (
            "R² of R0 on log βE/βA and ψ",
            r_squared(r0, log_ratio, movement),
        ),
        "r2_r0_after_on_log_infectiousness_movement_and_decline": (
            "R² of R0 after the fall on those and Δc",
            r_squared(r0_after, log_ratio, movement, decline),
        ),
    }
    for year in (1, 10, 30):
        label = f"Correlation of the early share with the reduction in year {year}"
        found[f"correlation_early_share_with_reduction_year_{year}"] = (label, by_year[year - 1])
    for year in (1, 10, 30):
        found[f"reduction_year_{year}_percent"] = (f"Reduction in incidence in year {year}, %", reductions[:, year - 1])
    found |= {
        "r2_reduction_year_30_on_log_infectiousness": (
            "R² of the reduction in year 30 on log βE/βA",
            r_squared(reductions[:, -1], log_ratio),
        ),
        "correlation_decline_start_with_end": (
            "Correlation of the fall's first and last years",
            table_s6.loc["decline_start_year", "decline_end_year"],
        ),
        "table_s6_rms_difference": ("Root mean square difference from Table S6", np.sqrt(np.mean(gaps**2))),
        "share_of_posterior": ("Share of the posterior", kept.mean()),
        "log_evidence": ("Log evidence", main.result.summary["imis"]["log_evidence"] + np.log(kept.mean())),
    }
    for value, run in runs.fixed.items():
        for name, (label, draws) in table_1_row(run).items():
            found[f"fixed_{value:g}_{name}"] = (f"βE/βA = {value:g}: {label}", draws[run.late | (not late_only)])
    return {name: (label, summarised(x)) for name, (label, x) in found.items()}


def table_1_row(run: Run) -> dict[str, tuple[str, Draws]]:
    return {
        "early_share_percent": ("early share in 2010, %", run.early_share),
        "r0_start": ("R0 at the start", run.parameter("r0_start")),
        "r0_after_decline": ("R0 after the fall", run.parameter("r0_after_decline")),
        "reduction_year_30_percent": ("reduction in year 30, %", run.reductions[:, -1]),
    }


def summarised(x: Draws | float) -> tuple[float, ...]:
    if np.size(x) == 0:
        return (np.nan,) * 3
    return (float(np.mean(x)), *map(float, np.quantile(x, [0.025, 0.975]))) if np.ndim(x) else (float(x),)
