"""The example that is fitted to counts. Its data come from a SciPy solve of the same equations."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import hivjax
from hivjax.models import calls

EXAMPLE = Path(__file__).parents[2] / "examples" / "counts"
SIMULATION = runpy.run_path(str(EXAMPLE / "simulate.py"))
TRUTH = SIMULATION["TRUTH"]


def test_its_data_scatter_around_the_model_at_the_true_parameters():
    study = hivjax.load_study(EXAMPLE / "study.toml")
    assert (EXAMPLE / "counts.csv").read_text() == SIMULATION["table"]()
    ratios = (
        np.array([row.value for row in study.observations]) / calls.simulate(study.model, TRUTH, study.strata).values
    )
    assert len(ratios) == 76 and ratios.mean() == pytest.approx(1, abs=0.05) and 0.08 < ratios.std() < 0.16


@pytest.mark.slow
def test_the_parameters_are_recovered(tmp_path):
    """Over many data sets, since in any one an interval may miss."""
    covered, means = [], []
    for seed in range(20):
        (tmp_path / "counts.csv").write_text(SIMULATION["table"](seed))
        study = hivjax.load_study(EXAMPLE / "study.toml", prevalence=tmp_path / "counts.csv")
        summary = hivjax.fit(study, sampler="imis", ess=2000).summary
        found = [summary["parameters"][name] for name in TRUTH]
        covered.append([x["lower"] < truth < x["upper"] for x, truth in zip(found, TRUTH.values(), strict=True)])
        means.append([(x["mean"] - truth) / x["sd"] for x, truth in zip(found, TRUTH.values(), strict=True)])
        print(seed, summary["misfits"])
    print(np.sum(covered, axis=0), np.mean(means, axis=0))
    assert np.mean(covered) > 0.87 and np.abs(np.mean(means, axis=0)).max() < 3 / np.sqrt(20)
