"""How much a fit's parameters and policy outcomes depend on its priors."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import imisjax
from hivjax import wording
from hivjax.analyses import doubt, headlines, ranking, sensitivity_years, wholes
from hivjax.analyses import refits as refitting
from hivjax.analyses.headlines import MOST_DRAWS
from hivjax.analyses.joint_prior import joint_draws, joint_priors, label, name_in_whole, shared_by
from hivjax.analyses.other_walks import other_walks
from hivjax.analyses.sensitivity_result import PRESSING, Alternative, Sensitivity
from hivjax.calibration.fitting import checked_settings
from hivjax.calibration.joint import joined_studies
from hivjax.errors import InputError
from hivjax.inputs.reading.notes import listed
from hivjax.inputs.reading.text import Source
from hivjax.models import calls
from hivjax.models.base import Model
from hivjax.policy.scenario import Quantity
from hivjax.policy.scenario_files import Scenarios
from hivjax.priors.file import completed, priors_file, with_inherited
from hivjax.priors.given import GivenPriors, given_source
from hivjax.priors.parameter import Shape
from hivjax.priors.prior import Priors, ranges, shapes
from hivjax.priors.sites import Draws, sample_elements
from hivjax.progress import Shown, listening
from hivjax.results.nation.estimates import Estimates
from hivjax.results.nation.regions import left_out_of_intervals
from hivjax.results.opening import AnyFit
from hivjax.results.result import Result
from hivjax.studies.assembly import assemble
from hivjax.studies.study import Study
from imisjax import Progress
from imisjax.toolkit import HIGHEST_PARETO_K, Reweighting, prefixed, scalars, weights

ORIGINAL = "original"
_NEAR = 3  # posterior standard deviations; a narrow posterior can lie in that 5% and yet be clear of the bound
_LEAST_ESS = 400  # of independent regions' weights together, as of any one's; or a quarter of the draws

Studies = Mapping[str, Study]  # by region


def analysed(
    fit: AnyFit,
    priors: Sequence[str | Path | GivenPriors] | None,
    scenario: Scenarios,
    rank_by: str | None,
    refits: str | Path | None,
    fit_regions: refitting.FitRegions,
    allow_unconverged: bool,
    progress: Shown,
    options: Mapping[str, Any],
) -> Sensitivity:
    """What `hivjax.sensitivity` returns. That describes the arguments, and says how several regions are refitted."""
    priors = [priors] if isinstance(priors, str | Path | Mapping) else priors
    fit = wholes.whole_fit(fit, "its priors cannot be changed apart from the other regions'")
    regions, summary = wholes.regions_of(fit), fit.summary
    if any(result.summary["map"] for result in regions.values()):
        raise InputError("This fit is a Laplace approximation, which cannot be reweighted. Fit it with --sampler imis.")
    caution = doubt.admit(fit, allow_unconverged)
    paired, studies = wholes.paired(fit), {region: result.study for region, result in regions.items()}
    data, own_priors = joint_draws(paired, MOST_DRAWS), joint_priors(studies)
    others, lacking = _with_other_walks(studies) if priors is None else (_other_studies(studies, priors), [])
    sampler = "imis" if all(result.summary["imis"] for result in regions.values()) else "nuts-alone"
    options = {"sampler": sampler, **{k: summary["settings"][k] for k in ("seed", "ess", "max_evaluations")}, **options}
    if checked_settings(options)["sampler"] == "map":
        raise InputError(
            "A Laplace approximation is not the posterior under other priors. Refit with the sampler imis."
        )
    models = {region: _model_for_all([each[region] for each in (studies, *others.values())]) for region in studies}
    whole = summary["whole"] if len(regions) > 1 and not summary["no_sum"] else ""
    compared = headlines.chosen(models, regions, scenario, whole, has_others=bool(others), rank_by=rank_by)
    derived = {
        label(region, name): Quantity(label(region, meaning), "number")
        for region, model in models.items()
        for name, meaning in model.about.derived.items()
    }
    meanings = compared.meanings | derived if whole else derived | compared.meanings

    with listening(progress) as listener:
        listener(Progress("Sensitivity", "projecting the fit's draws"))
        outcomes = compared.draws_of(headlines.values_of(paired))
        notes = [*wholes.cautions(fit), *_of_the_sum(fit), *headlines.not_totalled(compared, outcomes, whole), *lacking]
        draws = _posterior(data) | outcomes
        figures = _estimates(draws), 0.0, 0.0, _standings(compared, draws, fit)
        if compared.criterion and not figures[-1]:
            raise InputError(
                f"{compared.criterion.headline.name} has no value in some draws, so the scenarios cannot be ranked by "
                "it. Choose another outcome with --rank-by (in Python, rank_by)."
            )
        alternatives = [Alternative(ORIGINAL, "reweight", "the fit itself", fit.converged, [], *figures)]
        for name, other in others.items():
            listener(Progress("Sensitivity", f"reweighting for {name}"))
            found, changes = _reweighted_whole(paired, data, other), _changes(studies, other)
            if found.problem is None:
                how = f"ESS {found.ess:,.0f}, Pareto k̂ {found.pareto_k:.2f}"
                own = draws
                if _differ_after_the_data(studies, other):  # the weights know nothing of what is drawn there
                    own = draws | compared.draws_of(headlines.values_of(paired, other))
                figures = _estimates(own, found.weights), found.log_bayes_factor, found.log_bayes_factor_se
                standings = _standings(compared, own, fit, found.weights)
                alternatives.append(Alternative(name, "reweight", how, fit.converged, changes, *figures, standings))
                continue
            if not any(each.method == "refit" for each in alternatives):
                for result in regions.values():
                    refitting.require_same_likelihood(result)
            folder = Path(refits) / refitting.folder_name(name, fit, other, options) if refits else None
            refit = refitting.refit(fit, other, found.weights, folder, prefixed(name, listener), options, fit_regions)
            (how, factor, error), estimates, standings = refitting.described(refit, fit), {}, {}
            if has_draws := refitting.has_draws(refit):
                parameters = _posterior(joint_draws(wholes.paired(refit), MOST_DRAWS))
                parameters |= _as_each_regions(parameters, studies, shared_by(other))
                own = parameters | compared.draws_of(headlines.values_of(wholes.paired(refit)))
                estimates, standings = _estimates(own), _standings(compared, own, refit)
            how, converged = f"{found.problem}. {how}", has_draws and refit.converged
            alternatives.append(
                Alternative(name, "refit", how, converged, changes, estimates, factor, error, standings)
            )
            if not refit.converged:
                notes.append(f"the refit under {name} failed. {refit.summary['verdict'].removesuffix('.')}")
                warnings.warn(wording.sentence(notes[-1]), imisjax.ConvergenceWarning, stacklevel=2)
        listener(Progress("Sensitivity", "power-scaling"))
        earlier = compared.yearly.keys() - meanings.keys()
        unranked = {x for each in compared.rivals.values() for x in each.outcomes if x not in each.ranked_by.values()}
        outcomes = {name: x for name, x in outcomes.items() if name not in earlier and name not in unranked}
        scaled, contraction = _power_scaling(data, outcomes, studies), _contraction(data, own_priors)
    if others and not all(study.likelihood.is_normalised for study in studies.values()):
        notes.append("this variant is not a normalised likelihood, so its Bayes factors overstate what the data say")
    shown = {name: x for name, x in meanings.items() if name in draws}
    return Sensitivity(
        title=summary["title"],
        notes=notes,
        converged=fit.converged and all(each.converged for each in alternatives),
        caveats=wholes.caveats(fit),
        scenario=compared.scenario,
        outcomes=shown or {str(name): Quantity(str(name), "number") for name in contraction.index},
        power_scaling=scaled,
        contraction=contraction,
        alternatives=[_without(earlier, each) for each in alternatives],
        fit_caution=caution,
        regions=tuple(regions) if isinstance(fit, Estimates) else (),
        whole=whole,
        of_the_fit=tuple(name for name in shown if name in compared.yearly),
        by_year=sensitivity_years.table({x.name: x.estimates for x in alternatives}, compared.yearly),
        rivals=compared.rivals,
        criterion=compared.criterion,
    )


def _standings(
    compared: headlines.Headlines, draws: Draws, fit: Result | Estimates, shares: np.ndarray | None = None
) -> dict[str, list[ranking.Standing]]:
    """How the scenarios stand in each area that has their criterion, if there are several."""
    if compared.criterion is None:
        return {}
    found, ess = {}, wholes.effective_size(fit)
    for area in next(iter(compared.rivals.values())).ranked_by:
        if all(each.ranked_by[area] in draws for each in compared.rivals.values()):
            by_scenario = {name: draws[each.ranked_by[area]] for name, each in compared.rivals.items()}
            found[area] = ranking.standings(by_scenario, compared.criterion, shares, ess)
    return found


def _without(names: Collection[str], each: Alternative) -> Alternative:
    return each._replace(estimates={name: x for name, x in each.estimates.items() if name not in names})


def _differ_after_the_data(studies: Studies, other: Studies) -> bool:
    """Whether any vector that goes on after the data has another prior."""
    return any(
        key.partition("[")[0] in study.model.about.open_ended
        for region, study in studies.items()
        for key in _differing(study.priors, other[region].priors)
    )


def _of_the_sum(fit: Result | Estimates) -> list[str]:
    """Notes on what the total of several regions lacks."""
    if isinstance(fit, Result):
        return []
    why = fit.summary["no_sum"].partition(". ")[0]
    return [*left_out_of_intervals(fit.regions), *([f"there is no total, because {why}"] if why else [])]


def _as_each_regions(parameters: Draws, studies: Studies, shared: Collection[str]) -> Draws:
    """The draws of what a refit shares and the fit did not, under each region's name, to set beside the fit's."""
    newly = {*shared} - {*shared_by(studies)}
    return {
        label(region, name): x
        for name, x in parameters.items()
        for region, study in studies.items()
        if name.partition("[")[0] in newly and name in study.priors
    }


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


def _reweighted(data: xr.DataTree, old: Priors, new: Priors) -> Reweighting:
    """The fit's draws reweighted from the `old` priors to the `new`."""
    found = imisjax.reweight(
        _with_joint_vectors(data, old), partial(sample_elements, old), partial(sample_elements, new)
    )
    # A fixed value is no NumPyro site, so reweighting cannot see it change.
    if found.problem is None and (held := [key for key in _differing(old, new) if key not in data["posterior"]]):
        found = found._replace(problem=f"{', '.join(held)} is fixed at another value")
    return found


def _reweighted_whole(paired: Mapping[str, Result], data: xr.DataTree, other: Studies) -> Reweighting:
    """The draws of the whole, which are `data`, reweighted to the priors of the `other` studies."""
    studies = {region: result.study for region, result in paired.items()}
    if changed := sorted({*shared_by(studies)} ^ {*shared_by(other)}):
        problem = f"the regions share {listed(changed)} under only one of the two"
        return Reweighting(np.zeros(data["posterior"].sizes["draw"]), 0.0, np.inf, np.nan, np.nan, problem)
    if shared_by(studies) or len(studies) == 1:
        return _reweighted(data, joint_priors(studies), joint_priors(other))
    # Pairing hides that a region repeats its draws, so each is judged by itself, and then their product.
    parts = []
    for region, result in paired.items():
        old, new = (joint_priors({region: each[region]}) for each in (studies, other))
        parts.append(part := _reweighted(joint_draws({region: result}, MOST_DRAWS), old, new))
        if part.problem:
            return part._replace(problem=f"in {region}, {part.problem}")
    return _multiplied(parts)


def _multiplied(parts: Sequence[Reweighting]) -> Reweighting:
    """The reweighting of independent regions' paired draws, from that of each."""
    product = np.prod([len(x.weights) * x.weights for x in parts], axis=0)
    if not product.any():
        return parts[0]._replace(problem="the new priors rule out every draw of the regions together")
    with np.errstate(divide="ignore"):
        shares, pareto_k = weights.smoothed(np.log(product))
    ess, problem = weights.effective_size(shares), None
    if pareto_k > HIGHEST_PARETO_K:
        problem = f"a few draws of the regions together would carry too much weight (Pareto k̂ is {pareto_k:.2f})"
    elif ess < min(_LEAST_ESS, len(shares) / 4):
        problem = f"the reweighted draws of the regions together would be worth only {ess:,.0f} independent ones"
    factor, error = sum(x.log_bayes_factor for x in parts), np.linalg.norm([x.log_bayes_factor_se for x in parts])
    worst = min(ess, *(x.ess for x in parts)), max(pareto_k, *(x.pareto_k for x in parts))
    return Reweighting(shares, *worst, factor, float(error), problem)


def _differing(old: Priors, new: Priors) -> list[str]:
    return [key for key in old | new if str(old.get(key)) != str(new.get(key))]


def _changes(studies: Studies, other: Studies) -> list[str]:
    """Each prior that differs, in words, with its regions unless it is alike in all; and any change in the sharing."""
    where: dict[str, list[str]] = {}
    for region, study in studies.items():
        for key in _differing(study.priors, other[region].priors):
            prior = other[region].priors.get(key)
            where.setdefault(str(prior) if prior and prior.increasing else f"{key}: {prior}", []).append(region)
    found = [x if len(set(names)) == len(studies) else f"{x} in {listed(names)}" for x, names in where.items()]
    before, after = shared_by(studies), shared_by(other)
    found += [f"{name} is shared" for name in after if name not in before]
    return found + [f"{name} is not shared" for name in before if name not in after]


def _power_scaling(data: xr.DataTree, outcomes: Draws, studies: Studies) -> pd.DataFrame:
    """Each quantity's sensitivity to each prior. One that several regions have is scaled in all of them at once."""
    shared, sites = shared_by(studies), dict[str, dict[str, None]]()
    for region, study in studies.items():
        free = {x: at for x in study.priors if (at := name_in_whole(region, x, shared)) in data["log_prior"]}
        ordered = ([name for name in prior.increasing if name in free] for prior in study.priors.values())
        joint = {" & ".join(names): names for names in ordered}
        joint |= {name: [x for x in at.elements if x in free] for name, at in shapes(study.priors).items() if at.sizes}
        joint = {name: each for name, each in sorted(joint.items()) if each}  # those that share one prior
        alone = (name for name in sorted(free) if not any(name in each for each in joint.values()))
        for name, each in (joint | {name: [name] for name in alone}).items():
            sites.setdefault(name, {}).update(dict.fromkeys(free[x] for x in each))
    scaled: Any = imisjax.power_scaling(data, outcomes, list(map(list, sites.values()))).T.to_pandas()
    return scaled.rename(columns={" & ".join(each): name for name, each in sites.items()})


def _other_studies(studies: Studies, priors: Sequence[str | Path | GivenPriors]) -> dict[str, Studies]:
    """The regions' studies under each of the other priors, by name.

    They are read before any work is done. What the fit held fixed, beyond its priors file, stays fixed.
    """
    others: dict[str, Studies] = {}
    for number, given in enumerate(priors, start=1):
        if isinstance(given, Mapping):
            base, name = priors_file(given["based_on"]) if "based_on" in given else None, f"priors {number}"
            sources = {
                region: with_inherited(given_source(given), base or study.sources["priors"])
                for region, study in studies.items()
            }
        elif str(given) in map(str, priors[: number - 1]):
            continue
        else:
            source = priors_file(given)
            name = str(given) if source.path.stem in (ORIGINAL, *others) else source.path.stem
            sources = dict.fromkeys(studies, source)
        others[name] = _under(studies, sources)
    return others


def _with_other_walks(studies: Studies) -> tuple[dict[str, Studies], list[str]]:
    """The regions' studies with a wider and a narrower walk, if the model has one; or a note on why there are none."""
    walks, notes = other_walks(studies)
    others = {}
    for name, tables in walks.items():
        sources = {x: with_inherited(given_source(tables[x]), study.sources["priors"]) for x, study in studies.items()}
        others[name] = _under(studies, sources)
    return others, notes


def _under(studies: Studies, priors: Mapping[str, Source]) -> Studies:
    """The regions' studies, each with its own of these priors files."""
    apart = {}
    for region, study in studies.items():
        source = completed(priors[region], study.sources["priors"], study.model.about.always_fitted)[0]
        apart[region] = assemble(study.recipe._replace(sources={**study.sources, "priors": source}, shared=()))
    return joined_studies(apart) or apart


def _model_for_all(studies: Sequence[Study]) -> Model:
    """One model for the draws of all these priors, so that it is compiled once."""
    each = [study.model.given.ranges for study in studies]
    ends = {name: [one[name] for one in each if name in one] for name in each[0]}
    return calls.prepared(
        studies[0].model, ranges={name: (float(np.min(x)), float(np.max(x))) for name, x in ends.items()}
    )


def _posterior(data: xr.DataTree) -> Draws:
    return {str(name): x.to_numpy()[0] for name, x in data["posterior"].data_vars.items()}


def _estimates(
    draws: Mapping[str, np.ndarray], shares: np.ndarray | None = None
) -> dict[str, tuple[float, float, float]]:
    def estimate(x: np.ndarray) -> tuple[float, float, float]:
        lower, upper = np.quantile(x, [0.025, 0.975], weights=shares, method="inverted_cdf")
        return float(np.average(x, weights=shares)), float(lower), float(upper)

    return {name: estimate(x) for name, x in draws.items()}


def _contraction(data: xr.DataTree, priors: Priors) -> pd.DataFrame:
    whole = _with_joint_vectors(data, priors)
    table = imisjax.contraction(whole, partial(sample_elements, priors)).to_dataframe()
    for shape in _joint_shapes(priors):
        table = table.rename(
            index=dict(zip(scalars({shape.name: np.empty(shape.sizes)}, 0), shape.elements, strict=True))
        )
    table = table.loc[[name for name in priors if name in table.index]]
    reach = ranges(priors)
    columns: dict[str, list] = {"prior": [], "presses_on": [], "can_widen": []}
    for name, row in table.iterrows():
        prior = priors[str(name)]
        order = prior.increasing or (name,)  # of an ordered set, only the outermost meet the bounds
        sides = zip(reach[str(name)], (row["lower_tail"], row["upper_tail"]), (order[0], order[-1]), strict=True)
        draws = data["posterior"][str(name)].to_numpy()
        near = draws.mean() + _NEAR * draws.std() * np.array([-1, 1])
        pressed = [x for x, tail, outermost in sides if near[0] < x < near[1] and tail > PRESSING and outermost == name]
        columns["prior"].append(str(prior))
        columns["presses_on"].append(pressed)
        columns["can_widen"].append(any(bound not in prior.limits for bound in pressed))
    return table.assign(**columns)
