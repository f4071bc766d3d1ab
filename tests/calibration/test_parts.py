"""A test of the whole posterior that needs no reference: the parts of a prior must add up."""

import itertools
from pathlib import Path

import numpy as np
import pytest
from scipy import special

import hivjax

R_LOGISTIC = Path(__file__).parents[2] / "examples" / "r-logistic" / "study.toml"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("study", "name", "edges"),  # each of these priors is uniform
    [(R_LOGISTIC, "log_seed", [-29.93, -16, -11, -5.99]), ("botswana-urban", "medium_contact_ratio", [1, 5, 12, 70])],
    ids=["r-logistic", "botswana-urban"],
)
def test_three_parts_of_a_prior_give_the_whole_evidence_and_its_shares(tmp_path, study, name, edges):
    whole, log_mass = hivjax.fit(study, sampler="imis"), []
    assert whole.converged
    (tmp_path / "whole.toml").write_text(whole.study.sources["priors"].text, "utf-8")
    for low, high in itertools.pairwise(edges):
        table = f"[{name}]\ndistribution = 'uniform'\nlow = {low}\nhigh = {high}\n"
        (tmp_path / "part.toml").write_text(f"based_on = 'whole.toml'\n{table}")
        part = hivjax.fit(hivjax.load_study(study, priors=tmp_path / "part.toml"), sampler="imis", ess=3000)
        assert part.converged, part.summary["verdict"]
        log_mass.append(part.summary["log_evidence"] + np.log((high - low) / np.ptp(edges)))
    draws = whole.draws()[name]
    shares, expected = np.histogram(draws, edges)[0] / len(draws), special.softmax(log_mass)
    print(f"whole {whole.summary['log_evidence']:.3f}, {shares}; parts {special.logsumexp(log_mass):.3f}, {expected}")
    assert whole.summary["log_evidence"] == pytest.approx(special.logsumexp(log_mass), abs=0.06)
    # Four Monte Carlo errors: of a share in 5,000 effective draws, and of the parts' evidences.
    assert (np.abs(shares - expected) < 4 * np.sqrt(expected * (1 - expected) / 5000 + (0.02 * expected) ** 2)).all()
