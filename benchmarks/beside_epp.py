"""Posterior modes of EPP-ASM beside EPP's own fit in the same file. `python benchmarks/epp_asm.py epp FILE` runs this.

The five factors are fixed, since EPP has none. Where EPP fitted without ages, the mode is found again with single
parts of the likelihood left out or made like EPP's, to see which of them the gap follows.
"""

import math
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from defusedxml.ElementTree import fromstring
from jax.flatten_util import ravel_pytree
from numpyro.infer.util import log_density
from scipy.optimize import minimize
from scipy.special import logit

import hivjax
from hivjax.commands.terminal import print_table
from hivjax.inputs.formats import pjnz
from hivjax.inputs.formats.archive import Archive
from hivjax.models import calls
from hivjax.models.epp_asm.factors import FACTORS
from hivjax.priors.sites import sample_parameters
from hivjax.surveillance import CENSUS, Stratum

_FIRST_RATIO_YEAR = 1985
_COUNTS = ("infected", "susceptible", "infections", "at_risk")
_STARTS = {"anc_bias": 0.15, "log_site_variance": -5.0, "log_census_variance": -7.0}
# Whether the census and the sites are fitted, and whether pregnant women's prevalence is EPP's.
_TRIALS = {
    "hivjax": (1, 1, 0),
    "without the census": (0, 1, 0),
    "surveys alone": (0, 0, 0),
    "with EPP's ratio for pregnant women": (1, 1, 1),
}


def compare(file: Path) -> None:
    jax.config.update("jax_enable_x64", True)
    root = fromstring(pjnz.member_text(Archive(file, file.read_bytes()), ".xml"))
    sets = [x for x in root.iter("object") if x.get("class") == "epp2011.core.sets.ProjectionSet"]
    fixed = {name: float(name == "art_count_factor") for name in FACTORS}
    studies, total = hivjax.load_regions(file, fix=fixed), 0
    fit = next(iter(studies.values())).model.about.beside.fit
    if {method.curve for method in fit.methods} != {"r-hybrid"}:
        raise SystemExit(f"{file}: EPP's fit in it is not of the r-hybrid.")
    for (name, study), own in zip(studies.items(), sets, strict=True):
        counts, years = _region(name, study, own, _array(root[0], "ancAdjSpectrum"), not fit.methods[0].with_ages)
        total = total + counts
    infected, susceptible, infections, at_risk = total[:, -1]
    print(f"\nThe whole area, in {years[-1]}")
    for measure, ours in (("prevalence", infected / (infected + susceptible)), ("incidence", infections / at_risk)):
        median, *bounds = (f"{x[fit.whole[measure].years.index(years[-1])]:.2%}" for x in fit.whole[measure][1:] if x)
        print(f"  {measure}: {ours:.2%}, against EPP's {median} ({' to '.join(bounds) or 'no bounds'})")


def _array(holder: Element, name: str) -> dict[int, float]:
    return {
        int(x.attrib["index"]): float(x[0].text or 0) for x in holder.iterfind(f"void[@property='{name}']/array/void")
    }


def _region(name: str, study: Any, own: Element, ratios: dict[int, float], without_ages: bool) -> tuple[Any, list[int]]:
    """Print one region's table. Return its `_COUNTS` by year at the mode, and those years."""
    rows, likelihood, first = study.observations, study.likelihood, study.model.setting.years[0]
    surveys = [x for x in rows if x.source == "survey"]
    years = sorted({math.floor(x.stratum.date) for x in (*surveys, max(rows, key=lambda x: x.stratum.date))})
    census = sorted(math.floor(x.stratum.date) for x in rows if x.source == CENSUS)
    ends = [census[0], census[-1]] if census else [years[0], years[-1]]
    is_antenatal = np.array([x.stratum.measure == "antenatal" for x in rows])
    ratio = np.array([ratios.get(math.floor(x.stratum.date) - _FIRST_RATIO_YEAR, 1.0) for x in rows])
    strata = [
        *study.strata,
        *(Stratum("both", 15, 49, x.date) for x in study.strata),
        *(Stratum("both", 15, 49, year + 0.5, count) for count in _COUNTS for year in years),
        *(Stratum("female", 15, 49, year + 0.5, "antenatal") for year in ends),
        *(Stratum("both", 15, 49, year + 0.5) for year in ends),
    ]

    def model(trial: Any) -> None:
        values = sample_parameters(study.priors)
        found = calls.simulate(study.model, values, strata).values
        expected, general, shown = jnp.split(found, [len(rows), 2 * len(rows)])
        as_in_epp = general / ratio * jnp.exp(values.get("log_fertility_factor", 0.0))
        expected = jnp.where(is_antenatal & (trial[2] > 0), as_in_epp, expected)
        numpyro.deterministic("shown", shown)
        for term, at in zip(likelihood.terms, likelihood.positions, strict=True):
            with numpyro.handlers.mask(
                mask=(trial[0] if CENSUS in term.source else trial[1] if "anc" in term.source else 1) > 0
            ):
                term.observe(term.site, expected[at], values, False)

    # EPP's best draw has the logistic curve, the slopes and the log of the seed first, if it is of the r-hybrid.
    best, slopes = list(_array(own, "thetaBest").values()), len(study.model.about.dimensions["knot"])
    drawn = numpyro.handlers.trace(numpyro.handlers.seed(sample_parameters, 0)).get_trace(study.priors)
    start = {key: _STARTS.get(key, 0.0) + 0 * x["value"] for key, x in drawn.items() if x["type"] == "sample"}
    start |= dict(zip(("log_r_start", "log_r_end", "log_decline_rate", "midpoint_year"), best, strict=False))
    start["walk"] = jnp.array(best[4 : 4 + slopes])
    start["seed_logit"] = logit((best[4 + slopes] - math.log(1e-13)) / math.log(0.0025 / 1e-13))
    start, unravel = ravel_pytree(start)

    @jax.jit
    def loss(x: Any, trial: Any) -> Any:
        def minus_log_posterior(x: Any) -> tuple[Any, Any]:
            density, trace = log_density(model, (trial,), {}, unravel(x))
            return -density, trace["shown"]["value"]

        return jax.value_and_grad(minus_log_posterior, has_aux=True)(x)

    def mode(trial: np.ndarray) -> np.ndarray:
        def objective(step: np.ndarray) -> tuple[float, np.ndarray]:
            (value, _), gradient = loss(start + 0.01 * step, trial)
            return (float(value), 0.01 * np.asarray(gradient)) if np.isfinite(value) else (1e10, 0 * step)

        found = minimize(objective, np.zeros(len(start)), jac=True, method="BFGS", options={"gtol": 1e-5})
        if np.abs(found.jac).max() > 1e-3:
            raise RuntimeError(f"No mode was found for {name}: {found.message}")
        return np.asarray(loss(start + 0.01 * found.x, trial)[0][1])

    def line(label: str, prevalence: np.ndarray, incidence: float, pregnant: Any) -> list[str]:
        misfit = sum(((prevalence[years.index(math.floor(x.stratum.date))] - x.value) / x.se) ** 2 for x in surveys)
        figures = (*(f"{x:.2%}" for x in prevalence), f"{incidence:.2%}", f"{misfit:.1f}")
        return [label, *figures, "{:.2f} to {:.2f}".format(*pregnant) if pregnant is not None else ""]

    def of_ours(label: str, shown: np.ndarray, has_ratio: bool = True) -> list[str]:
        infected, susceptible, infections, at_risk = shown[:-4].reshape(4, -1)
        pregnant = shown[-4:-2] / shown[-2:] if has_ratio else None
        return line(label, infected / (infected + susceptible), infections[-1] / at_risk[-1], pregnant)

    def of_epp(label: str, *names: str) -> list[str]:
        prevalence, incidence = (_array(own, each) for each in names)
        pregnant = [1 / ratios[year - _FIRST_RATIO_YEAR] for year in ends] if without_ages else None
        return line(
            label, np.array([prevalence[year - first] for year in years]), incidence[years[-1] - first], pregnant
        )

    trials = _TRIALS if without_ages else {"hivjax": _TRIALS["hivjax"]}
    modes = {label: mode(np.array(trial, float)) for label, trial in trials.items()}
    at_best = np.asarray(loss(start, np.array(_TRIALS["hivjax"], float))[0][1])
    observed = (" and ".join(f"{x.value:.1%}" for x in surveys if math.floor(x.stratum.date) == year) for year in years)
    print_table(
        [
            [name, *map(str, years), f"Incidence, {years[-1]}", "Surveys' χ²", "Pregnant/all, {} to {}".format(*ends)],
            ["surveys", *observed, "", "", ""],
            of_epp("EPP's median", "bayesMediansPrevTrendNoCal", "bayesMediansIncidTrendNoCal"),
            *(of_ours(label, x, label == "hivjax") for label, x in modes.items()),
            of_epp("EPP's best draw", "annualPrevalences", "annualIncidences"),
            of_ours("our equations at that draw", at_best, False),
        ]
    )
    return modes["hivjax"][:-4].reshape(4, -1), years
