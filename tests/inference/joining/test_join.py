"""Joins against exact answers; and that one which fails says so."""

from functools import partial

import jax.numpy as jnp
import joint_problems
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.special import logsumexp

import imisjax
from imisjax.joining import steps
from imisjax.xla.compiler import asking_for_tuning

slow = pytest.mark.slow


def assert_right(known, data):
    summary = imisjax.summary(data)
    assert summary["converged"], summary["verdict"]
    evidence, means, sds = joint_problems.errors(known, data)
    assert evidence < 0.05 and means < 0.06 and sds < 0.06


@pytest.mark.parametrize(
    ("known", "sampler"),
    [
        pytest.param(partial(joint_problems.pooled, [0.05, 1.0], 0.7), "imis", id="two, pooled"),
        pytest.param(partial(joint_problems.strongly_shared, 20), "both", id="twenty, shared", marks=slow),
        pytest.param(partial(joint_problems.strongly_shared, 3), "nuts", id="NUTS's draws", marks=slow),
        pytest.param(partial(joint_problems.pooled, np.geomspace(0.02, 3, 20), 0.7), "both", id="twenty", marks=slow),
        pytest.param(partial(joint_problems.pooled, [1.0] * 20, 0.1), "both", id="twenty, in a funnel", marks=slow),
    ],
)
def test_the_posterior_and_the_evidence_are_the_exact_ones(known, sampler):
    known = known()
    assert_right(
        known,
        imisjax.join(known.shared, known.parts, sampler=sampler, nuts_ess=4000 if sampler == "nuts" else 400).data,
    )


def test_parts_that_conflict_are_fitted_again_where_the_others_put_them():
    known = joint_problems.strongly_shared(2, slopes=[-3, 5])
    joined = imisjax.join(known.shared, known.parts, sampler="both")
    assert_right(known, joined.data)
    assert sum("make unlikely" in note for note in imisjax.summary(joined.data)["warnings"]) == 2
    for name, part in joined.parts.items():
        np.testing.assert_array_equal(part["posterior"]["level"], joined.data["posterior"][f"{name}.level"])
        np.testing.assert_array_equal(part["prior"]["slope"], joined.data["prior"]["slope"])
    assert abs(np.corrcoef(*(x["prior"]["level"][0] for x in joined.parts.values()))[0, 1]) < 0.06


@slow
def test_a_part_that_is_miscompiled_late_has_the_whole_join_done_again(plant):
    known, calls = joint_problems.strongly_shared(2), []

    def tilted(args, outputs):
        calls.append(1)
        return outputs[0] + 5 * args[1]["slope"] * (len(calls) > 60), *outputs[1:]

    def tuned(part):
        return imisjax.Part(lambda slope: part.model(asking_for_tuning(lambda x: 1.0 * x)(slope)))

    plant(tilted)
    with pytest.warns(imisjax.CompilerWarning, match="other numbers"):
        data = imisjax.join(known.shared, {name: tuned(part) for name, part in known.parts.items()}).data
    assert_right(known, data)
    assert len(calls) > 60 and "other numbers" in imisjax.summary(data)["warnings"][-1]


class Stopped(Exception):
    pass


@slow
@pytest.mark.parametrize("words", ["1 of 2 fitted", "round 2", "final draws, so far worth 4", "draw 3"])
def test_a_stopped_join_resumes_to_the_same_draws_unless_its_data_have_changed(tmp_path, words):
    known = joint_problems.strongly_shared(2)

    def stop(progress):
        if words in progress.doing:
            raise Stopped

    with pytest.raises(Stopped):
        imisjax.join(known.shared, known.parts, sampler="both", checkpoint=tmp_path, progress=stop)
    with pytest.raises(imisjax.StorageError, match="the model or the data of r0"):
        imisjax.join(known.shared, joint_problems.strongly_shared(2, [2, 2]).parts, sampler="both", checkpoint=tmp_path)
    told = []
    resumed = imisjax.join(known.shared, known.parts, sampler="both", checkpoint=tmp_path, progress=told.append).data
    straight = imisjax.join(known.shared, known.parts, sampler="both").data
    assert not any(progress.sampler.startswith("r0") for progress in told)
    assert resumed["posterior"].equals(straight["posterior"]) and resumed["nuts"].equals(straight["nuts"])


def test_nuts_finds_a_join_whose_weights_are_wrong(monkeypatch):
    known, drawn = joint_problems.strongly_shared(2), steps.drawn

    def tilted(part, shape, proposal, shared, *rest):
        answer = drawn(part, shape, proposal, shared, *rest)
        return answer._replace(log_mass=answer.log_mass - 0.2 * (shared[:, 0] - shared.mean()) / shared.std())

    monkeypatch.setattr(steps, "drawn", tilted)
    with pytest.warns(imisjax.ConvergenceWarning, match="the samplers disagree"):
        imisjax.join(known.shared, known.parts, sampler="both", ess=4000)


@slow
@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (lambda x: numpyro.factor("never", -jnp.inf + x), {}, "in the fit of odd by itself, the likelihood was zero"),
        (lambda x: numpyro.factor("apart", jnp.where(x < -1, 0.0, -jnp.inf)), {}, "Not converged"),
        (lambda x: numpyro.factor("flat", 0 * x), {"max_evaluations": 2000}, "budget of 2,000"),
    ],
)
def test_a_join_that_fails_is_not_converged(model, options, words):
    def positive(x):
        numpyro.factor("positive", jnp.where(x > 1, 0.0, -jnp.inf))

    parts = {"sound": imisjax.Part(positive), "odd": imisjax.Part(model)}
    with pytest.warns(imisjax.ConvergenceWarning, match=words):
        imisjax.join(lambda: numpyro.sample("x", dist.Normal()), parts, sampler="both", **options)


@slow
def test_both_modes_of_a_shared_site_keep_their_weights():
    """Each part knows its square, and no part has a site of its own."""

    def part(x):
        numpyro.sample("y", dist.Normal(x**2, 0.3), obs=4.0)

    parts = {str(number): imisjax.Part(part) for number in range(6)}
    data = imisjax.join(lambda: numpyro.sample("x", dist.Normal(0.4, 1.0)), parts).data
    grid = np.linspace(-3, 3, 60_001)
    log_mass = stats.norm.logpdf(grid, 0.4) + 6 * stats.norm.logpdf(4, grid**2, 0.3) + np.log(1e-4)
    assert imisjax.summary(data)["converged"]
    assert data.attrs["log_evidence"] == pytest.approx(logsumexp(log_mass), abs=0.04)
    below = np.exp(logsumexp(log_mass[grid < 0]) - logsumexp(log_mass))
    assert float((data["posterior"]["x"] < 0).mean()) == pytest.approx(below, abs=0.015)


FAMILIES = {  # each with a setting s, in NumPyro and in SciPy
    "beta": (lambda s: dist.Beta(s, 20.0), lambda s: stats.beta(s, 20)),
    "gamma": (lambda s: dist.Gamma(s, 30.0), lambda s: stats.gamma(s, scale=1 / 30)),
    "truncated": (
        lambda s: dist.TruncatedNormal(0.1, s / 30, low=0.0),
        lambda s: stats.truncnorm(-3 / s, np.inf, 0.1, s / 30),
    ),
    "moving bound": (lambda s: dist.Uniform(0.0, s / 10), lambda s: stats.uniform(0, s / 10)),
}


@slow
@pytest.mark.filterwarnings("ignore::imisjax.ConvergenceWarning")
@pytest.mark.parametrize("family", FAMILIES)
def test_any_family_may_pool(family):
    (ours, theirs), ys = FAMILIES[family], [0.1, 0.16, 0.22, 0.3]

    def part(y, setting):
        numpyro.sample("y", dist.Normal(numpyro.sample("rate", ours(setting)), 0.05), obs=y)

    parts = {str(y): imisjax.Part(partial(part, y)) for y in ys}
    data = imisjax.join(lambda: numpyro.sample("s", dist.LogNormal(1.5, 0.4)), parts, sampler="both").data
    logs, shares = np.linspace(-0.5, 3.5, 801), (np.arange(2000) + 0.5) / 2000
    rates = theirs(np.exp(logs)[:, None]).ppf(shares)
    log_mass = stats.norm.logpdf(logs, 1.5, 0.4) + np.log(0.005)
    log_mass += sum(np.log(stats.norm.pdf(y, rates, 0.05).mean(axis=1)) for y in ys)
    assert imisjax.summary(data)["converged"] or family == "moving bound"  # which has no stand-in, and heavier weights
    assert data.attrs["log_evidence"] == pytest.approx(logsumexp(log_mass), abs=0.04)
    mean = np.exp(log_mass - logsumexp(log_mass)) @ logs
    assert float(np.log(data["posterior"]["s"]).mean()) == pytest.approx(mean, abs=0.015)
