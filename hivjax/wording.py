"""Figures as words, the same in the terminal and in the report."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

Table = Sequence[Sequence[Any]]  # a header, then rows, of text

NOT_CONVERGED = "the fit did not converge: do not use these results"
APPROXIMATE = "the fit is a Laplace approximation: these results are not of the posterior"


def number(value: float | None, pattern: str) -> str:
    """A number as text, or "n/a" for None.

    A summary holds null for a figure that is infinite or could not be computed.
    """
    return "n/a" if value is None else format(value, pattern)


def decimals(sd: float | None) -> int:
    """The number of decimal places that shows two figures of the standard deviation."""
    return min(max(1 - math.floor(math.log10(sd)), 0), 8) if sd else 3


def estimate(figures: Mapping[str, float]) -> list[str]:
    """A parameter's mean, and the ends of its interval."""
    return [number(figures[key], f".{decimals(figures['sd'])}f") for key in ("mean", "lower", "upper")]


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:] if text[:1].isascii() else text  # a Greek letter's case is its meaning


def sentence(clause: str) -> str:
    is_name = any(mark in clause.partition(" ")[0] for mark in "_.:")  # of a file or a parameter
    return (clause if is_name else capitalised(clause)) + ("" if clause.endswith(".") else ".")


def people(sex: str, ages: str) -> str:
    """A sex and an age group in words, such as "women aged 15-24". The ages "0+" go unsaid."""
    who = {"female": "women", "male": "men", "both": "people"}[sex]
    return who if ages == "0+" else f"{who} aged {ages}"


def subpopulation(name: str, sex: str, ages: str) -> str:
    """A subpopulation in words, with its sex and its ages unless it is of both sexes and all ages."""
    return name if (sex, ages) == ("both", "0+") else f"{name}, {people(sex, ages)}"


def interval(mean: float, lower: float, upper: float, unit: str = "number") -> str:
    """A mean and its interval as text, to about two figures of the interval's width."""
    scale, sign = (100, "%") if unit == "proportion" else (1, "")
    if not math.isfinite(mean + lower + upper):
        return "n/a"
    width = scale * (upper - lower)
    places = min(decimals(width / 2), 6) if width > 1e-9 * max(1, abs(scale * mean)) else 2 * (unit != "people")
    a, b, c = (f"{round(scale * x, places) + 0.0:,.{places}f}" for x in (mean, lower, upper))
    if unit != "people":  # years have no thousands separator
        a, b, c = (x.replace(",", "") for x in (a, b, c))
    return f"{a}{sign} ({b} to {c})"


def doubt(summary: Mapping[str, Any]) -> str:
    """Why a fit's figures must not be taken for those of its posterior, or "" if they may be."""
    reasons = {NOT_CONVERGED: not summary["converged"], APPROXIMATE: summary["map"]}
    return "; ".join(reason for reason, holds in reasons.items() if holds)


def headline_figures(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    lines = []
    if imis := summary["imis"]:
        evidence = f"{number(imis['log_evidence'], '.2f')} ± {number(imis['log_evidence_se'], '.2f')}"
        worth = f"ESS {imis['ess']:,.0f} smoothed and {number(imis['raw_ess'], ',.0f')} raw"
        lines.append(("IMIS", f"{worth}, Pareto k̂ {number(imis['pareto_k'], '.2f')}, log evidence {evidence}"))
        cost = f"{imis['evaluations']:,} simulations in {imis['seconds']:.0f} s"
        if failed := imis["failed_evaluations"]:
            cost += f"; {failed:,} failed and got zero weight"
            if not any("could not be computed" in warning for warning in summary["warnings"]):
                cost += ", which is usual for extreme draws"
        lines.append(("IMIS's work", cost))
    if nuts := summary["nuts"]:
        mixing = f"smallest bulk ESS {number(nuts['min_ess'], ',.0f')}"
        mixing += f", largest nested R-hat {number(nuts['max_rhat'], '.3f')}"
        lines.append(("NUTS", f"{mixing}, {nuts['divergences']} divergences, {nuts['seconds']:.0f} s"))
    if check := summary["cross_check"]:
        gap = f"largest difference {number(check['largest_z'], '.1f')} Monte Carlo errors"
        gap += f", of {check['limit']:.1f} allowed"
        outcomes = {"agree": f"the samplers agree: {gap}", "disagree": f"the samplers DISAGREE: {gap}"}
        lines.append(("Cross-check", outcomes.get(check["outcome"], "COULD NOT TELL, as NUTS did not converge")))
    if device := summary.get("device"):
        lines.append(("Ran on", device))
    if mode := summary["map"]:
        found = f"approximate log evidence {number(mode['log_evidence'], '.2f')}"
        if "ess" in mode:
            found += f"; weighted draws with ESS {number(mode['ess'], ',.0f')}"
            found += f" and Pareto k̂ {number(mode['pareto_k'], '.2f')}"
        lines.append(("Laplace", found))
    return lines
