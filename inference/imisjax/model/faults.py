"""Faults of a model that show only on numbers. Each would make both samplers agree on a wrong answer."""

import numpy as np
from jaxtyping import Float

from imisjax.model.evaluate import Evaluator
from imisjax.model.target import ModelError, rows_of, scalars

_POINTS = 200
_RARE = 0.02  # the share of points that may fail a check: far out in a tail, rounding spoils any comparison
_TOLERANCE = 1e-3
_COARSEST = 0.01  # a step of the log density, which then changes a weight by 1%


def require_sound(evaluate: Evaluator, rng: np.random.Generator) -> None:
    """Refuse a model whose `scan` sites or `Coordinates` prove faulty on draws from the prior."""
    values = evaluate.prior_values(rng, _POINTS)
    for name in evaluate.target.scanned:
        if (values[name] == values[name][0]).all():
            raise ModelError(
                f"The site '{name}' is inside `scan`, and a handler such as `substitute` fixes it. "
                "Use numpyro.handlers.condition, or pass its values as `obs`."
            )
    if evaluate.target.coordinates:
        position = evaluate.position(values)
        lost = ~np.isfinite(position[:, : len(evaluate.target.coordinates.sites)]).all(axis=1)
        if lost.any() and np.isfinite(evaluate.log_likelihood(rows_of(values, lost))).sum() > _RARE * _POINTS:
            raise ModelError(
                "Coordinates.forward gives NaN at values whose likelihood is not zero, so part of the posterior "
                "would be lost. It must be finite wherever the likelihood is."
            )
        finite = np.isfinite(position).all(axis=1)
        if finite.any():
            back = evaluate.prior_terms(position[finite]).values
            for name in evaluate.target.coordinates.sites:
                _require_close(back[name], values[name][finite], f"gives back another value of '{name}'")
            require_true_coordinates(evaluate, position[finite])


def require_true_coordinates(evaluate: Evaluator, position: Float[np.ndarray, "draw dimension"]) -> None:
    """Check that `Coordinates` are one to one at these positions, and that their Jacobian is their derivative."""
    if evaluate.target.coordinates is None or not len(position):
        return
    sites, position = evaluate.target.coordinates.sites, position[:_POINTS]
    terms, count = evaluate.prior_terms(position), len(sites)
    for new, old in zip(evaluate.position(terms.values).T[:count], position.T[:count], strict=True):
        _require_close(new, old, "maps two points to the same values")

    def log_determinant(relative_step: float) -> np.ndarray:
        """The log Jacobian, measured by central differences.

        They need no gradient to be compiled, and are good to eight digits.
        """
        steps = relative_step * (
            np.abs(position[:, :count]) + np.abs(position[:, :count] - position[0, :count]).mean(0)
        )
        shifts = np.eye(position.shape[1])[:count, None] * steps.T[:, :, None]  # (coordinate, draw, dimension)
        moved = evaluate.prior_terms(
            np.concatenate([position + shifts, position - shifts]).reshape(-1, position.shape[1])
        )
        after, before = np.stack([moved.values[name] for name in sites], axis=1).reshape(2, count, -1, count)
        return np.linalg.slogdet(((after - before) / (2 * steps.T[:, :, None])).swapaxes(0, 1))[1]

    with np.errstate(all="ignore"):
        measured = np.array([log_determinant(step) for step in (1e-4, 1e-6, 1e-8)])
    wrong = (np.abs(measured - terms.log_jacobian) > _TOLERANCE).all(axis=0)
    if wrong.mean() > _RARE:
        first = wrong.argmax()
        place = ", ".join(f"{name} = {terms.values[name][first]:.6g}" for name in sites)
        raise ModelError(
            f"The log Jacobian of the Coordinates is wrong: at {place}, `inverse` claims "
            f"{terms.log_jacobian[first]:.6g}, but its derivative gives {measured[1, first]:.6g}. "
            "It must be log |∂values/∂coordinates|."
        )


def uncovered_problems(
    evaluate: Evaluator, position: Float[np.ndarray, "draw dimension"], rng: np.random.Generator
) -> list[str]:
    """A problem to report, if the `Coordinates` leave out part of the posterior.

    Those that leave out little of the prior can still leave out much of the posterior.
    So they are tried around its draws, and on more from the prior.
    """
    if evaluate.target.coordinates is None or not len(position):
        return []
    sites, count = evaluate.target.coordinates.sites, 5 * _POINTS
    draws = evaluate.prior_terms(position[rng.integers(len(position), size=count)]).values
    steps = rng.choice([0.1, 0.5, 2.0], count) * rng.normal(size=(len(sites), count))
    near = draws | {name: draws[name] + draws[name].std() * step for name, step in zip(sites, steps, strict=True)}
    tried = {name: np.concatenate([near[name], x]) for name, x in evaluate.prior_values(rng, 2 * count).items()}
    described = evaluate.described(tried)
    lost = np.isnan(described.position[:, : len(sites)]).any(axis=1) & np.isfinite(described.log_prior)
    if not lost.any():
        return []
    heights = described.log_prior[lost] + evaluate.log_likelihood(rows_of(tried, lost))
    if not np.isfinite(heights).any():
        return []
    usual = evaluate.described(draws).log_prior + evaluate.log_likelihood(draws)
    usual = np.sort(usual[np.isfinite(usual)])
    if len(usual) and np.nanmax(heights) > usual[len(usual) // 20]:
        return [
            "Coordinates.forward gives NaN at values that are as likely as the draws, so "
            "part of the posterior is lost. It must be finite wherever the likelihood is"
        ]
    return []


def _require_close(found: np.ndarray, expected: np.ndarray, fault: str) -> None:
    spread = np.subtract(*np.quantile(expected, [0.75, 0.25]))
    if (np.abs(found - expected) > _TOLERANCE * (spread + 1e-6 * np.abs(expected))).mean() > _RARE:
        raise ModelError(f"The Coordinates' `inverse` is not the inverse of their `forward`: it {fault}.")


def rounding_problems(evaluate: Evaluator, log_evidence: float, rng: np.random.Generator) -> list[str]:
    """A problem for each prior with mass nearer to a bound than float64 can hold, if the data allow that mass."""
    values, problems = evaluate.prior_values(rng, 4000), []
    for name, lost in evaluate.described(values).lost_to_rounding.items():
        if lost.any():
            log_likelihood = evaluate.log_likelihood(rows_of(values, lost))
            log_mass = np.logaddexp.reduce(np.nan_to_num(log_likelihood, nan=-np.inf)) - np.log(len(lost))
            if log_mass > log_evidence + np.log(0.01):
                problems.append(
                    f"{lost.mean():.0%} of the prior of '{name}' lies closer to a bound than floating point "
                    "can tell, and the data do not rule that part out. Use a less extreme prior"
                )
    return problems


def resolution_problems(evaluate: Evaluator, position: Float[np.ndarray, "draw dimension"]) -> list[str]:
    """A problem to report, if float64 is too coarse for this posterior's log density or for the values of its sites."""
    if len(position := np.unique(position, axis=0)[:: len(position) // (5 * _POINTS) + 1]) < _POINTS:
        return []
    size = np.median(np.abs(evaluate.log_posterior(position)))
    if np.spacing(size) > _COARSEST:
        return [
            f"the log-likelihood is about {size:.0e} in size, so rounding hides its differences between draws. "
            "Remove any huge constant from it"
        ]
    prior = scalars(evaluate.prior_values(np.random.default_rng(0), _POINTS), 1)
    for name, draws in scalars(evaluate.prior_terms(position).values, 1).items():
        if np.allclose(prior[name], prior[name][0], rtol=1e-9, atol=0):  # as a correlation matrix's diagonal is
            continue
        levels = np.unique(draws)
        if len(levels) < len(draws) / 4 and np.diff(levels).min(initial=np.inf) > 10 * _COARSEST * draws.std():
            return [f"rounding leaves {name} only {len(levels)} distinct values. Use a less extreme prior for it"]
    return []
