"""The whole calibration against the reference posterior. Each test takes minutes."""

import numpy as np
import pytest
from reference.posterior import LATE_LOBE_FROM, checks

import hivjax
import imisjax
from hivjax.models.eaton_hallett import EatonHallett
from imisjax.importance import imis

pytestmark = pytest.mark.slow


def failures(result):
    found = checks(result)
    print(result.summary["variant"], *(f"{name} {value:.4g};" for name, value, _ in found))
    return [(name, value) for name, value, passed in found if not passed]


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize("variant", ["corrected", "published"])
def test_imis_finds_the_reference_posterior(variant, seed):
    assert not failures(hivjax.fit(hivjax.load_study(variant=variant), seed=seed, sampler="imis"))


@pytest.mark.parametrize(("variant", "start"), [("published", "imis"), ("corrected", "dispersed")])
def test_nuts_agrees(variant, start):
    assert not failures(hivjax.fit(hivjax.load_study(variant=variant), nuts_start=start))


def test_the_late_lobe_alone_is_caught_by_the_cross_check(monkeypatch):
    """The paper's mistake: IMIS's draws, and so every chain's start, lack the early lobe.

    So must those that IMIS makes after a chain's discovery, or they would put the fit right.
    """
    assess = imis.Run._assess

    def late_lobe_only(run):
        sample = assess(run)
        late = run.evaluate.prior_terms(sample.draws.position).values["decline_start_year"] >= LATE_LOBE_FROM
        return sample._replace(log_weights=np.where(late, sample.log_weights, -np.inf))

    monkeypatch.setattr(imis.Run, "_assess", late_lobe_only)
    with pytest.warns(imisjax.ConvergenceWarning, match="the samplers disagree"):
        result = hivjax.fit(nuts_ess=100)
    print(result.summary["verdict"])
    assert not result.summary["cross_check"]["agree"]


@pytest.mark.filterwarnings("ignore::imisjax.ConvergenceWarning")
def test_without_growth_coordinates_it_is_right_or_says_that_it_is_not(monkeypatch):
    monkeypatch.setattr(EatonHallett, "coordinates", lambda *_: None)
    result = hivjax.fit(sampler="imis", max_evaluations=1_000_000)
    print(result.summary["verdict"], result.summary["imis"])
    assert result.summary["imis"]["evaluations"] <= 1_000_000
    assert not failures(result) or result.summary["verdict"].startswith("Not converged, because")
