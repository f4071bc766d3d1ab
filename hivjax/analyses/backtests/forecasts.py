"""The posterior predictive distribution of each row after a cut, given the earlier rows and none of the later."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro
from scipy import stats

from hivjax.analyses.backtests.cuts import Cut
from hivjax.analyses.backtests.scores import Sample
from hivjax.errors import InputError
from hivjax.inputs.reading.notes import listed
from hivjax.likelihood.links import linked, unlinked
from hivjax.likelihood.normal import Normal
from hivjax.likelihood.term import ByDraw, Term
from hivjax.models import calls
from hivjax.models.base import Model
from hivjax.priors.prior import Priors, fixed_values, shapes
from hivjax.priors.sites import Draws, sample_parameters, with_fixed_values
from hivjax.studies import held_out, outputs
from hivjax.surveillance import Observation

_MOST_LOST = 0.005  # the share of draws that may give no figure: a fifth of what lies beyond each end of an interval


class Forecast(NamedTuple):
    row: Observation
    observed: float  # a proportion, a rate, a count or a ratio. The other figures are on its scale
    predicted: Sample  # new data
    log_densities: Sample  # of `observed`, given each draw. A whole number's probability is spread over one `step`
    step: float  # what one person adds to the figure, if its family is of whole numbers; and otherwise 0


class Forecasts(NamedTuple):
    made: list[Forecast]
    unscored: list[tuple[Observation, str]]
    notes: list[str]


def forecasts(cut: Cut, posterior: Draws, seed: int) -> Forecasts:
    """The forecast of each of the cut's later rows, from the draws of the fit up to it."""
    study, rng = cut.study, np.random.default_rng([seed, cut.until])
    fitted = with_fixed_values(study.priors, study.continued(posterior, seed))
    draws, found = _with_the_rest(cut.priors, fitted, rng), Forecasts([], [], [])
    known, from_prior, lost, as_fitted = len(study.observations), set[str](), 0, None
    for model, rows in _models(cut):
        if lacking := [name for name in _added(model, study.model) if name not in draws]:
            found.unscored.extend((row, f"the study has no prior for {listed(lacking)}") for row in rows)
            continue
        every = [*study.observations, *rows]
        expected = np.array(outputs.solved(model, model.own(draws), [row.stratum for row in every])[0])
        as_fitted = expected[:, :known] if as_fitted is None else as_fitted  # the sites' effects are the fit's
        expected[:, :known] = as_fitted
        owners = [cut.term_of(row) for row in every]
        for declared in dict.fromkeys(filter(None, owners[known:])):
            at = np.flatnonzero([owner is declared for owner in owners])
            try:
                term = _of(declared, [every[index] for index in at], cut.priors)
            except InputError as error:
                found.unscored.extend((every[index], str(error).removesuffix(".")) for index in at[at >= known])
                continue
            from_prior |= {*_added(model, study.model), *(name for _, name, _ in term.named)}
            with jax.enable_x64(True), np.errstate(all="ignore"):
                made = _forecasts(rng, term, int((at < known).sum()), expected[:, at], draws)
            for each in made:
                is_lost = ~np.isfinite(each.predicted) | np.isnan(each.log_densities)
                if is_lost.mean() > _MOST_LOST:
                    found.unscored.append((each.row, f"the model gives no figure in {is_lost.mean():.1%} of the draws"))
                    continue
                lost = max(lost, is_lost.sum())
                kept = {"predicted": each.predicted[~is_lost], "log_densities": each.log_densities[~is_lost]}
                found.made.append(each._replace(**kept))
    if unfitted := sorted(from_prior - fitted.keys() - fixed_values(cut.priors).keys()):
        found.notes.append(f"these are drawn from their priors, since no earlier row tells of them: {listed(unfitted)}")
    if lost:
        found.notes.append(f"the model gives no later figure in up to {lost} of the draws, which are left out")
    return found


def _with_the_rest(priors: Priors, draws: Draws, rng: np.random.Generator) -> Draws:
    """The draws, with every parameter that they lack drawn from its prior, given any that the prior names."""
    draws = with_fixed_values(priors, draws)
    if not (lacking := [name for name in shapes(priors) if name not in draws]):
        return draws
    sampled = {name: prior._replace(integrated=False) for name, prior in priors.items()}

    def one_draw(key: jax.Array, given: Mapping[str, Any]) -> dict[str, Any]:
        with numpyro.handlers.seed(rng_seed=key):
            values = sample_parameters(sampled, given)
        return {name: values[name] for name in lacking}

    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(rng.integers(2**31)), len(next(iter(draws.values()))))
        return draws | {name: np.asarray(x) for name, x in jax.jit(jax.vmap(one_draw))(keys, draws).items()}


def _models(cut: Cut) -> list[tuple[Model, list[Observation]]]:
    """Each model that is needed, and its later rows. The first is the one that was fitted.

    A model may take on a parameter only for one source, as EPP-ASM does its fertility factor for a census. That
    parameter is given to those rows alone, since the other sources' biases were estimated without it.
    """
    fitted, by_source = cut.study.model, defaultdict(list)
    for row in cut.later:
        by_source[row.source].append(row)
    found: list[tuple[Model, list[Observation]]] = [(fitted, [])]
    for source, rows in by_source.items():
        is_new = all(row.source != source for row in cut.study.observations)
        model = calls.prepared(fitted, observed=[*cut.study.observations, *rows]) if is_new else fitted
        if _added(model, fitted):
            found.append((model, rows))
        else:
            found[0][1].extend(rows)
    return found


def _added(model: Model, fitted: Model) -> list[str]:
    return [name for name in model.parameters if name not in fitted.parameters]


def _of(declared: Term, rows: Sequence[Observation], priors: Priors) -> Term:
    term = declared.of(rows, shapes(priors))
    if lacking := [name for _, name, _ in term.named if name not in shapes(priors)]:
        raise InputError(f"the study has no prior for {listed(lacking)}")
    return term


def _forecasts(rng: np.random.Generator, term: Term, known: int, expected: ByDraw, draws: Draws) -> list[Forecast]:
    """The forecasts of a term's rows after the first `known`, which were fitted."""
    fitted, exposure = term.fitted(expected, draws), np.broadcast_to(term.exposure, len(term.rows))
    if isinstance(term, Normal):
        observed = np.array([row.value for row in term.rows])
        centre, sd = _normal(rng, term, known, fitted, draws)
        predicted, log_densities = (
            unlinked(rng.normal(centre, sd), term.links),
            stats.norm.logpdf(term.data, centre, sd),
        )
        for index, row in enumerate(term.rows):
            if row.rests_on_n and row.n:  # the term is of (positives + ½) / (n + 1)
                predicted[:, index] = np.maximum((predicted[:, index] * (row.n + 1) - 0.5) / row.n, 0)
            if row.is_share and term.links[index] != "log":
                predicted[:, index] = np.minimum(predicted[:, index], 1)
    else:
        observed, (predicted, log_densities) = term.observed, term.replicate(rng, fitted, draws)
    log_densities = np.where(np.isnan(expected), np.nan, log_densities + term.log_jacobian + np.log(exposure))
    steps = np.where(np.array(term.scales) == "count", 1 / exposure, 0.0)
    return [
        Forecast(term.rows[i], float(observed[i]), predicted[:, i], log_densities[:, i], float(steps[i]))
        for i in range(known, len(term.rows))
    ]


def _normal(rng: np.random.Generator, term: Normal, known: int, fitted: ByDraw, draws: Draws) -> tuple[ByDraw, ByDraw]:
    """The mean and sd of each row on its link's scale, with its site's effect integrated out.

    The effects, and their variance, are learnt from the `known` rows alone. A new site may be any site.
    """
    if any(row.site for row in term.rows[:known]):
        earlier = term.of(term.rows[:known], {}), fitted[:, :known]
    else:
        earlier = held_out.without_sites(term), np.full(fitted.shape, 0.5)
    errors = term.covariance(held_out.with_site_variance(rng, *earlier, draws))
    centre, is_known = linked(fitted, term.links), np.arange(len(term.rows)) < known
    unseen = errors._replace(variance=np.where(is_known, errors.variance, np.inf))
    mean, variance = unseen.site_effects(np.where(is_known, term.data - centre, 0.0))
    return centre + errors.at_observations(mean), np.sqrt(errors.variance + errors.at_observations(variance))
