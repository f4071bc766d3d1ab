"""Results that this version wrote. Every later one must open them, and find the same model in them."""

from pathlib import Path

import jax
import numpy as np
import pytest

import hivjax
from hivjax.inputs import trust

STORED = Path(__file__).parents[1] / "stored"


@pytest.mark.parametrize(("folder", "observations"), [("format-1-own-model", 121), ("format-1-optima", 22)])
def test_a_stored_result_opens_whole(folder, observations, monkeypatch):
    monkeypatch.setenv(trust.SWITCH, "1")
    result = hivjax.load_result(STORED / folder)
    study, draw = result.study, {name: x[0] for name, x in result.draws(1).items()}
    assert result.converged and len(study.observations) == observations and "samplers agree" in result._repr_html_()
    found = jax.jit(lambda draw: study.log_likelihood(study.model.simulate(draw, study.strata), draw))(draw)
    np.testing.assert_allclose(found, result.data["sample_stats"]["total_log_likelihood"][0, 0], atol=1e-6)
