"""How a result that an earlier release stored is read: its summary, its recipe and its variables."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import expit, logit

from hivjax import measures
from hivjax.inputs.reading import text
from hivjax.inputs.reading.rules import Rules
from hivjax.likelihood.links import linked, unlinked
from hivjax.likelihood.normal import ANC_BIAS, ANC_EXTRA_VARIANCE
from hivjax.studies.recipe import Recipe

_SECOND_RULES = Rules(
    reads_dates=False,
    reads_stated_units=False,
    assumes_clusters=False,
    judges_comments=False,
    drops_contradictions=False,
    compares_by_place=False,
    checks_meaning=False,
    pools_bands=False,
    fits_ages_in_epp=False,
    normalises_site_prior=False,
)
_FIRST_RULES = _SECOND_RULES._replace(
    reads_thousands=False, reads_spans_of_years=False, picks_country=False, prefers_se=False, checks_statements=False
)
READING_RULES = {1: _FIRST_RULES, 2: _SECOND_RULES, 3: Rules()}  # by the number that a summary records


def number_of(rules: Rules) -> int:
    return next(number for number, each in READING_RULES.items() if each == rules)


def current_summary(stored: dict[str, Any]) -> dict[str, Any]:
    """A stored summary, with the outcome of its check and whether it converged as they are judged today."""
    summary = dict(stored)
    if (check := summary.get("cross_check")) and "outcome" not in check:
        outcome = "could not tell" if not summary["nuts"]["converged"] else "agree" if check["agree"] else "disagree"
        summary["cross_check"] = {**check, "outcome": outcome}
    if summary.get("map") and "ess" not in summary["map"] and summary["converged"]:
        summary["converged"] = False
        summary["verdict"] = "This Laplace approximation was never checked against the posterior. Fit it again."
    return summary


def recipe_of(summary: Mapping[str, Any], sources: Mapping[str, text.Source]) -> Recipe:
    """The recipe of a stored result, with the rules by which its files were read."""
    recipe = Recipe(sources=sources, **summary["study"]) if "study" in summary else _rebuilt_recipe(summary, sources)
    return recipe._replace(reading_rules=READING_RULES[summary.get("reading_rules", 1)])


def _rebuilt_recipe(summary: Mapping[str, Any], sources: Mapping[str, text.Source]) -> Recipe:
    """The recipe of a result whose summary has no key "study", rebuilt from that summary and its input files.

    Such a result had the paper's ART programme, the only one that its release knew.
    """
    by_priors = {name: table.get("value") for name, table in text.toml(sources["priors"]).items()}
    return Recipe(
        name=sources["study"].path.stem,
        title=summary["title"],
        model=summary["model"],
        variant=summary["variant"],
        sources=sources,
        fix={},
        also_fix={name: value for name, value in summary["fixed"].items() if by_priors.get(name) != value},
        programme={"eligibility": [[1950, 200]], "catch_up_rate": 0.0},
        data_options={},
    )


def completed(stored: Mapping[str, xr.Dataset], fixed: Mapping[str, float]) -> dict[str, xr.Dataset]:
    """The stored groups with all the variables of the working layout. They must have its names already.

    In a result that lacks any, every error is Normal, on the logit or on the log of a count. Only antenatal data have a
    bias, or a variance beyond their stated errors.
    """
    groups = dict(stored)
    groups["constant_data"] = _with_intervals(groups["constant_data"], groups["observed_data"]["value"])
    if "comparison" in groups:
        groups["comparison"] = _with_intervals(groups["comparison"], groups["comparison"]["observed"])
    if "trends" not in groups:
        return groups

    draws = groups["posterior"].isel(draw=slice(groups["trends"].sizes["draw"]))
    bias, extra_variance = (draws.get(name, fixed.get(name, 0.0)) for name in (ANC_BIAS, ANC_EXTRA_VARIANCE))
    groups["series"] = _with_bias(_series(groups), bias)
    if "comparison" in groups:
        groups["comparison"] = _with_replicates(_with_bias(groups["comparison"], bias), extra_variance)
    return groups


def _with_intervals(points: xr.Dataset, observed: xr.DataArray) -> xr.Dataset:
    along, blank = points["source"].dims, [""] * points["source"].size
    measure = np.where(points["source"] == "anc", "antenatal", "prevalence")
    lacking = {"site": blank, "population": blank, "measure": measure}
    points = points.assign({key: (along, x) for key, x in lacking.items() if key not in points})
    links = ["log" if measures.is_count(str(each)) else "logit" for each in points["measure"].to_numpy()]
    margins = [[-1.96], [1.96]] * points["link_se"].to_numpy()
    lower, upper = unlinked(linked(observed.to_numpy(), links) + margins, links)
    new = {"link": links, "lower": lower, "upper": upper, "has_error": np.isfinite(lower)}
    return points.assign({key: (along, x) for key, x in new.items()})


def _series(groups: Mapping[str, xr.Dataset]) -> xr.Dataset:
    if (series := groups.get("series")) is None:  # such a result has only ages 15-49
        who = {"measure": ["prevalence"] * 3 + ["antenatal"], "sex": ["male", "female", "both", "female"]}
        curves = groups["trends"]["prevalence"].sel(sex=who["sex"]).drop_vars("sex").rename(sex="series")
        who |= {"age_min": [15] * 4, "age_max": [49] * 4}
        series = xr.Dataset({key: ("series", x) for key, x in who.items()} | {"expected": curves})
    source = series["measure"].str.replace("^prevalence$", "survey").str.replace("^antenatal$", "anc")
    return series.assign(source=source, population=series.get("population", xr.full_like(source, "")))


def _with_bias(group: xr.Dataset, bias: xr.DataArray | float) -> xr.Dataset:
    expected, is_antenatal = group["expected"], group["measure"] == "antenatal"
    biased = expit(logit(expected.where(is_antenatal)) + bias)
    return group.assign(fitted=expected.where(~is_antenatal, biased))


def _with_replicates(points: xr.Dataset, extra_variance: xr.DataArray | float) -> xr.Dataset:
    fitted, links = points["fitted"], points["link"].to_numpy().tolist()
    variance = points["link_se"].fillna(0) ** 2 + (points["measure"] == "antenatal") * extra_variance
    sd = np.sqrt(variance.broadcast_like(fitted).transpose(*fitted.dims).to_numpy())
    predicted = unlinked(np.random.default_rng(0).normal(linked(fitted.to_numpy(), links), sd), links)
    return points.assign(predicted=(fitted.dims, predicted))
