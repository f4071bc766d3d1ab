"""How much a fit's parameters and policy outcomes depend on its priors."""

import hashlib
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

import imisjax
from hivjax import measures, wording
from hivjax.analyses import doubt
from hivjax.analyses.projection import headline_draws, parameter_values
from hivjax.analyses.projection_result import headline_label
from hivjax.analyses.projector import Projector
from hivjax.analyses.sensitivity_result import PRESSING, Alternative, Sensitivity
from hivjax.calibration.fitting import checked_settings, fit_once
from hivjax.errors import InputError
from hivjax.files import safe_name
from hivjax.models import calls
from hivjax.models.base import Model
from hivjax.policy.scenario import Quantity, Scenario
from hivjax.policy.scenario_files import Scenarios, read_scenarios
from hivjax.priors.file import priors_file, with_inherited
from hivjax.priors.given import GivenPriors, given_source
from hivjax.priors.parameter import Shape
from hivjax.priors.prior import Priors, ranges, shapes
from hivjax.priors.sites import Draws, at_sites, sample_elements
from hivjax.progress import Shown, listening
from hivjax.results import yearly
from hivjax.results.result import Result, as_result, cautions, working_groups
from hivjax.studies.assembly import assemble
from hivjax.studies.outputs import column_name, solved, title_of, year_of
from hivjax.studies.study import Study
from imisjax import Progress
from imisjax.toolkit import Reweighting, log_likelihoods, prefixed, scalars, weights

ORIGINAL = "original"
_NEAR = 3  # posterior standard deviations; a narrow posterior can lie in that 5% and yet be clear of the bound
_MOST_DRAWS = 10_000
_COMPARED, _SAME_LIKELIHOOD = 24, 0.01  # draws; and the most by which their log-likelihoods may have moved
_NEEDED = ("posterior", "log_prior", "sample_stats")


def sensitivity(
    fit: Result | str | Path,
    priors: Sequence[str | Path | GivenPriors] = (),
    *,
    scenario: Scenarios = None,
    refits: str | Path | None = None,
    allow_unconverged: bool = False,
    progress: Shown = None,
    **options: Any,
) -> Sensitivity:
    """Power-scale a fit's priors, and work out its posterior under other priors.

    Each is done by reweighting the fit where that is sound, and else by fitting again.

    Args:
        fit: A result, or the folder that holds one.
        priors: The other priors. Each is a file, a bundled name, or a dict of those that replace the fit's own.
        scenario: The one policy whose outcomes are compared, as for `project`. A model that has no policies has its
            estimates for the last year of data compared instead.
        refits: A folder in which refits are kept, so that none is done twice.
        allow_unconverged: Whether to use a fit that did not converge. Every output then carries a caution.
        progress: As for `fit`.
        **options: For the refits: by default IMIS alone, with the fit's own seed and ESS.
    """
    priors = [priors] if isinstance(priors, str | Path | Mapping) else priors
    result = as_result(fit)
    if result.summary["map"]:
        raise InputError("This fit is a Laplace approximation, which cannot be reweighted. Fit it with --sampler imis.")
    caution = doubt.admit(result, allow_unconverged)
    study, summary, groups = result.study, result.summary, working_groups(result)
    others = _other_studies(study, priors)
    sampler = "imis" if summary["imis"] else "nuts-alone"
    options = {"sampler": sampler, **{k: summary["settings"][k] for k in ("seed", "ess", "max_evaluations")}, **options}
    if checked_settings(options)["sampler"] == "map":
        raise InputError(
            "A Laplace approximation is not the posterior under other priors. Refit with the sampler imis."
        )
    model = _model_for_all([study, *others.values()])
    headlines = _of_a_policy(model, scenario) if scenario or calls.has_policies(model) else _of_the_fit(model, result)
    meanings = {name: Quantity(meaning, "number") for name, meaning in model.about.derived.items()} | headlines.meanings

    with listening(progress) as listener:
        listener(Progress("Sensitivity", "projecting the fit's draws"))
        data = xr.DataTree.from_dict({name: groups[name] for name in _NEEDED}).isel(draw=slice(_MOST_DRAWS))
        outcomes, notes = headlines.draws_of(result), cautions(result)
        draws = _posterior(result) | outcomes
        alternatives = [
            Alternative(ORIGINAL, "reweight", "the fit itself", result.converged, [], _estimates(draws), 0.0, 0.0)
        ]
        for name, other in others.items():
            listener(Progress("Sensitivity", f"reweighting for {name}"))
            found, changes = _reweighted(data, study.priors, other.priors)
            if found.problem is None:
                how = f"ESS {found.ess:,.0f}, Pareto k̂ {found.pareto_k:.2f}"
                figures = _estimates(draws, found.weights), found.log_bayes_factor, found.log_bayes_factor_se
                alternatives.append(Alternative(name, "reweight", how, result.converged, changes, *figures))
                continue
            if not any(each.method == "refit" for each in alternatives):
                _require_same_likelihood(result, data)
            folder = refits and Path(refits) / _folder_name(name, result, other, options)
            refit = fit_once(other, folder or None, prefixed(name, listener), options, _start(result, found, other))
            has_draws = "posterior" in refit.data
            how, *factor = _refitted(refit, result)
            estimates = _estimates(_posterior(refit) | headlines.draws_of(refit)) if has_draws else {}
            how, converged = f"{found.problem}. {how}", has_draws and refit.converged
            alternatives.append(Alternative(name, "refit", how, converged, changes, estimates, *factor))
            if not refit.converged:
                notes.append(f"the refit under {name} failed. {refit.summary['verdict'].removesuffix('.')}")
                warnings.warn(wording.sentence(notes[-1]), imisjax.ConvergenceWarning, stacklevel=2)
        listener(Progress("Sensitivity", "power-scaling"))
        scaled, contraction = _power_scaling(data, outcomes, study.priors, draws), _contraction(data, study)
    if others and not study.likelihood.is_normalised:
        notes.append("this variant is not a normalised likelihood, so its Bayes factors overstate what the data say")
    return Sensitivity(
        title=summary["title"],
        notes=notes,
        converged=result.converged and all(each.converged for each in alternatives),
        caveats=study.caveats,
        scenario=headlines.scenario,
        outcomes={name: x for name, x in meanings.items() if name in draws}
        or {str(name): Quantity(str(name), "number") for name in contraction.index},
        power_scaling=scaled,
        contraction=contraction,
        alternatives=alternatives,
        fit_caution=caution,
    )


def _joint_shapes(priors: Priors) -> list[Shape]:
    return [shape for shape in shapes(priors).values() if priors[shape.elements[0]].is_joint]


def _with_joint_vectors(data: xr.DataTree, priors: Priors) -> xr.DataTree:
    """The draws by element, and also whole for each vector that has a joint prior, since that is one NumPyro site."""
    data, posterior = data.copy(), data["posterior"].to_dataset()
    for shape in _joint_shapes(priors):
        elements = np.stack([posterior[each].to_numpy() for each in shape.elements], axis=-1)
        posterior[shape.name] = ("chain", "draw", *shape.labels), elements.reshape(1, -1, *shape.sizes)
    data["posterior"] = posterior
    return data


def _reweighted(data: xr.DataTree, old: Priors, new: Priors) -> tuple[Reweighting, list[str]]:
    """The fit's draws reweighted from the `old` priors to the `new`; and each prior that differs, in words."""
    found = imisjax.reweight(
        _with_joint_vectors(data, old), partial(sample_elements, old), partial(sample_elements, new)
    )
    differing = {key: new.get(key) for key in old | new if str(old.get(key)) != str(new.get(key))}
    # A fixed value is no NumPyro site, so reweighting cannot see it change.
    if found.problem is None and (held := [key for key in differing if key not in data["posterior"]]):
        found = found._replace(problem=f"{', '.join(held)} is fixed at another value")
    return found, list(dict.fromkeys(str(x) if x and x.increasing else f"{key}: {x}" for key, x in differing.items()))


def _require_same_likelihood(result: Result, data: xr.DataTree) -> None:
    """Refuse a fit by another version of hivjax, if this version gives its draws other likelihoods.

    If the model has been mended since the fit, a refit would differ from it by more than its priors.
    """
    if (made_by := result.summary["versions"]["hivjax"]) == version("hivjax"):
        return
    study, stored = result.study, data["sample_stats"]["total_log_likelihood"].to_numpy()[0, :_COMPARED]
    found = log_likelihoods(study.numpyro_model, at_sites(study.priors, result.draws(_COMPARED)))
    if not np.allclose(found, stored, rtol=0, atol=_SAME_LIKELIHOOD):
        raise InputError(
            f"The fit of '{result.summary['title']}' was made by hivjax {made_by}, and this version's model gives "
            "other numbers, so a fit under other priors cannot be compared with it. Fit the study again first."
        )


def _power_scaling(data: xr.DataTree, outcomes: Draws, priors: Priors, free: Collection[str]) -> pd.DataFrame:
    ordered = ([name for name in prior.increasing if name in free] for prior in priors.values())
    joint = {" & ".join(names): names for names in ordered}
    joint |= {name: [x for x in shape.elements if x in free] for name, shape in shapes(priors).items() if shape.sizes}
    joint = {name: each for name, each in sorted(joint.items()) if each}  # those that share one prior
    scaled: Any = imisjax.power_scaling(data, outcomes, list(joint.values())).T.to_pandas()
    return scaled.rename(columns={" & ".join(each): name for name, each in joint.items()})


def _other_studies(study: Study, priors: Sequence[str | Path | GivenPriors]) -> dict[str, Study]:
    """The study under each of the other priors, by name.

    They are read before any work is done. What the fit held fixed, beyond its priors file, stays fixed.
    """
    others = {}
    for number, given in enumerate(priors, start=1):
        if isinstance(given, Mapping):
            base = priors_file(given["based_on"]) if "based_on" in given else study.sources["priors"]
            source, name = with_inherited(given_source(given), base), f"priors {number}"
        elif str(given) in map(str, priors[: number - 1]):
            continue
        else:
            source = priors_file(given)
            name = str(given) if source.path.stem in (ORIGINAL, *others) else source.path.stem
        others[name] = assemble(study.recipe._replace(sources={**study.sources, "priors": source}))
    return others


def _model_for_all(studies: Sequence[Study]) -> Model:
    """One model for the draws of all these priors, so that it is compiled once."""
    each = [study.model.given.ranges for study in studies]
    ends = {name: [one[name] for one in each if name in one] for name in each[0]}
    return calls.prepared(
        studies[0].model, ranges={name: (float(np.min(x)), float(np.max(x))) for name, x in ends.items()}
    )


class _Headlines(NamedTuple):
    """The outcomes that are compared between the priors."""

    scenario: str  # the policy that they are of, in words; blank if there is none
    meanings: dict[str, Quantity]
    draws_of: Callable[[Result], dict[str, np.ndarray]]


def _of_a_policy(model: Model, scenario: Scenarios) -> _Headlines:
    projector, futures = Projector(model), model.futures
    chosen, *more = read_scenarios(scenario, futures)
    if more:
        raise InputError(
            f"{scenario}: there are {1 + len(more)} scenarios, and sensitivity takes one. Remove the rest."
        )
    meanings = {}
    for headline in futures.headlines(chosen):
        quantity = futures.quantities_of(chosen)[headline.quantity]
        meanings[headline.name] = Quantity(headline_label(headline, quantity), quantity.unit)
    return _Headlines(chosen.description, meanings, lambda result: _outcomes(result, projector, chosen))


def _outcomes(result: Result, projector: Projector, scenario: Scenario) -> dict[str, np.ndarray]:
    (arms,) = projector(parameter_values(result, _MOST_DRAWS), [scenario])
    return {headline.name: x for headline, x in headline_draws(projector.futures, scenario, arms).items()}


def _of_the_fit(model: Model, fit: Result) -> _Headlines:
    """The figures that the fit's own report opens with."""
    shown = {(x["measure"], x["sex"], x["ages"], x["year"]) for x in yearly.headline(fit.estimates)}
    strata, meanings = {}, {}
    for name, x in yearly.yearly_strata(fit.study):
        if (name, x.sex, x.ages, year_of(x)) in shown:
            strata[key := column_name(name, x)] = x
            meaning = f"{title_of(name)} in {year_of(x)}, {wording.people(x.sex, x.ages)}"
            meanings[key] = Quantity(meaning, measures.unit(x.measure))

    def draws_of(result: Result) -> dict[str, np.ndarray]:
        if not strata:
            return {}
        draws = calls.by_draw(model, parameter_values(result, _MOST_DRAWS))
        return dict(zip(strata, solved(calls.refined(model), draws, list(strata.values()))[0].T, strict=True))

    return _Headlines("", meanings, draws_of)


def _posterior(result: Result) -> dict[str, np.ndarray]:
    elements = working_groups(result)["posterior"]
    return {str(name): x.to_numpy()[0, :_MOST_DRAWS] for name, x in elements.items()}


def _estimates(
    draws: Mapping[str, np.ndarray], shares: np.ndarray | None = None
) -> dict[str, tuple[float, float, float]]:
    def estimate(x: np.ndarray) -> tuple[float, float, float]:
        lower, upper = np.quantile(x, [0.025, 0.975], weights=shares, method="inverted_cdf")
        return float(np.average(x, weights=shares)), float(lower), float(upper)

    return {name: estimate(x) for name, x in draws.items()}


def _start(result: Result, found: Reweighting, other: Study) -> dict[str, np.ndarray] | None:
    """The old draws, leaning towards the new prior, if it allows any of them."""
    if not found.weights.any():
        return None
    with np.errstate(divide="ignore"):
        shares = weights.normalised(weights.clipped(np.log(found.weights), len(found.weights) // 5))
    rows = weights.resample(np.random.default_rng(0), shares, len(shares))
    return {name: x[rows] for name, x in result.draws().items() if name in shapes(other.priors)}


def _folder_name(name: str, result: Result, other: Study, options: Mapping[str, Any]) -> str:
    """The name of a refit's folder. It differs for each fit, priors and options, so that no refit replaces another."""
    identity = repr((result.summary["parameters"], other.sources["priors"].sha256, sorted(options.items())))
    return f"{safe_name(name)}-{hashlib.sha256(identity.encode()).hexdigest()[:8]}"


def _refitted(refit: Result, original: Result) -> tuple[str, float, float]:
    """The quality of a refit's sample, in words; its log Bayes factor over the original; and that factor's error."""
    if "posterior" not in refit.data:
        return refit.summary["verdict"], np.nan, np.nan
    no_evidence = {"log_evidence": np.nan, "log_evidence_se": np.nan}  # NUTS alone gives none
    new, old = (fit.summary["imis"] or no_evidence for fit in (refit, original))
    quality = "NUTS alone"
    if refit.summary["imis"]:
        quality = f"ESS {new['ess']:,.0f}, Pareto k̂ {wording.number(new['pareto_k'], '.2f')}"
    checked = "cross-checked" if refit.summary["cross_check"] else "not cross-checked"
    factor = new["log_evidence"] - old["log_evidence"], float(np.hypot(new["log_evidence_se"], old["log_evidence_se"]))
    return f"The refit: {quality}, {checked if refit.converged else 'NOT CONVERGED'}", *factor


def _contraction(data: xr.DataTree, study: Study) -> pd.DataFrame:
    whole = _with_joint_vectors(data, study.priors)
    table = imisjax.contraction(whole, partial(sample_elements, study.priors)).to_dataframe()
    for shape in _joint_shapes(study.priors):
        table = table.rename(
            index=dict(zip(scalars({shape.name: np.empty(shape.sizes)}, 0), shape.elements, strict=True))
        )
    table = table.loc[[name for name in study.priors if name in table.index]]
    reach = ranges(study.priors)
    columns: dict[str, list] = {"prior": [], "presses_on": [], "can_widen": []}
    for name, row in table.iterrows():
        prior = study.priors[str(name)]
        order = prior.increasing or (name,)  # of an ordered set, only the outermost meet the bounds
        sides = zip(reach[str(name)], (row["lower_tail"], row["upper_tail"]), (order[0], order[-1]), strict=True)
        draws = data["posterior"][str(name)].to_numpy()
        near = draws.mean() + _NEAR * draws.std() * np.array([-1, 1])
        pressed = [x for x, tail, outermost in sides if near[0] < x < near[1] and tail > PRESSING and outermost == name]
        columns["prior"].append(str(prior))
        columns["presses_on"].append(pressed)
        columns["can_widen"].append(any(bound not in prior.limits for bound in pressed))
    return table.assign(**columns)
