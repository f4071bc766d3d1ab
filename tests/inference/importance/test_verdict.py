"""A posterior that cannot be had ends in a plain reason."""

import ast
from pathlib import Path

import numpy as np
import numpyro
import numpyro.distributions as dist
import problems
import pytest
from scipy import stats

import imisjax
from imisjax.importance import audit, imis, mixture, verdict, weights


def unconverged(model, because, **options):
    with pytest.warns(imisjax.ConvergenceWarning, match=f"Not converged, because.*{because}"):
        data = imisjax.sample(model, **options)
    assert not imisjax.summary(data)["converged"]
    return data


@pytest.mark.parametrize(("nothing", "sampler"), [(np.nan, "both"), (-np.inf, "imis"), (np.nan, "map")])
def test_a_likelihood_that_is_nowhere_positive(nothing, sampler):
    def model():
        numpyro.factor("nothing", numpyro.sample("x", dist.Normal()) + nothing)

    assert "posterior" not in unconverged(model, "zero or NaN at all", sampler=sampler)


def test_the_budget_of_evaluations_is_kept():
    data = unconverged(
        problems.curved_ridge().model, "budget of 20,000 likelihood evaluations ran out", max_evaluations=20_000
    )
    assert imisjax.summary(data)["imis"]["evaluations"] <= 20_000


def test_the_budget_of_time_ends_a_run():
    unconverged(problems.curved_ridge().model, "seconds ran out", max_seconds=0.001)


def test_a_mode_that_one_replicate_never_sees_is_noticed(monkeypatch):
    """The first search is blinded to the smaller mode: its own ESS and k̂ are fine, and its answer is wrong."""
    step = imis.Run._step

    def blinded(run, search, replicate, allowance):
        search = step(run, search, replicate, allowance)
        if replicate:
            return search
        batches = [batch._replace(overshoot=1e6 * (batch.position.sum(axis=1) < 0)) for batch in search.batches]
        return search._replace(batches=tuple(batches), peaks=search.peaks and mixture.largest(search.peaks, 1))

    monkeypatch.setattr(imis.Run, "_step", blinded)
    monkeypatch.setattr(audit.Audit, "_share_modes", lambda *_: None)  # which would mend it
    unconverged(problems.modes_80_20().model, "independent replicates disagree", ess=2000)


def test_smoothing_may_not_double_the_ess():
    found = weights.diagnose(np.append(np.random.default_rng(0).normal(0, 0.5, 20_000), 6.3))
    assert found.max_weight < 0.03 and found.pareto_k < 0.7
    assert "under half the smoothed one" in verdict.weight_problems(found, 10_000)[0]


def test_one_huge_weight_is_not_smoothed_away():
    log_weights = np.append(np.random.default_rng(0).normal(0, 0.5, 20_000), 14.0)
    found, without = weights.diagnose(log_weights), weights.diagnose(log_weights[:-1])
    assert found.ess > 10_000 and found.pareto_k < 0.7 and found.raw_ess < 1.1
    assert "one draw carries 98%" in verdict.weight_problems(found, 10_000)[0]
    assert verdict.evidence_rose(without, found)


def test_a_prior_beyond_floating_point_is_named():
    def model():
        shares = numpyro.sample("shares", dist.Dirichlet(np.full(3, 0.05)))
        numpyro.sample("counts", dist.Multinomial(10, shares), obs=np.array([10, 0, 0]))

    unconverged(model, "prior of 'shares' lies closer to a bound", ess=500)


def test_a_difference_counts_when_beyond_chance_and_large_enough():
    one, other = (weights.diagnose(np.random.default_rng(seed).normal(size=5000)) for seed in range(2))
    same = verdict.Replicate(one, np.zeros(2), np.full(2, 0.02), np.ones(2))
    assert verdict.replicate_problems([same, same._replace(diagnostics=other)], ["a", "b"]) == []
    short = other._replace(log_evidence=other.log_evidence + np.log(0.8))
    assert "log evidence" in verdict.replicate_problems([same, same._replace(diagnostics=short)], ["a", "b"])[0]
    assert "mean of b" in verdict.replicate_problems([same, same._replace(mean=np.array([0, 0.3]))], ["a", "b"])[0]
    assert "still rising" in verdict.trend_problems(short, one)[0]
    assert verdict.trend_problems(one, short) == []


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_pareto_k_recovers_a_known_tail(shape):
    found = weights.diagnose(np.log(stats.genpareto.rvs(shape, size=200_000, random_state=0)))
    assert found.pareto_k == pytest.approx(shape, abs=0.12)
    assert bool(verdict.weight_problems(found, ess_wanted=1)) == (shape > 0.7)


def test_equal_weights_are_worth_their_number():
    found = weights.diagnose(np.concatenate([np.full(1000, 3.0), np.full(3000, -np.inf)]))
    assert (found.ess, found.log_evidence, found.max_weight) == pytest.approx((1000, 3 - np.log(4), 0.001))
    assert found.expected_unique == pytest.approx(1000 * (1 - 0.999**3000)) and found.pareto_k < 0.7


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (dist.Poisson(3.0), "'x' is discrete"),
        (dist.Delta(1.0), "'x' is a Delta"),
        (dist.ImproperUniform(dist.constraints.real, (), ()), "'x' is improper"),
    ],
)
def test_a_site_that_cannot_be_sampled_is_refused(prior, message):
    with pytest.raises(imisjax.ModelError, match=message):
        imisjax.sample(lambda: numpyro.sample("x", prior))


def test_imisjax_never_imports_hivjax():
    files = list(Path(imisjax.__file__).parent.rglob("*.py"))
    nodes = [node for path in files for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))]
    imported = {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    imported |= {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    assert "jax" in imported
    assert not [name for name in imported if name.startswith("hivjax")]
