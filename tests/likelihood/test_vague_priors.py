"""The extremes of a vague prior, and a setting whose text cannot be a name."""

import numpy as np
import pytest
from scipy import stats
from steps import prior, row, term

import hivjax

ROWS = [row("diagnoses", 2001, count=950)]


def test_counts_are_drawn_and_weighed_at_any_dispersion(study_of):
    declared = term("diagnoses", family="negative_binomial", dispersion="size")
    likelihood = study_of(ROWS, declared, prior("size", "gamma", shape=0.001, rate=0.001)).likelihood
    sizes = np.repeat([0, 1e-320, 1e-5, np.inf], 2000)
    drawn, densities = likelihood.replicate(np.random.default_rng(0), np.full((len(sizes), 1), 1e3), {"size": sizes})
    assert np.isfinite(densities).all() and not drawn[:4000].any()
    assert drawn[6000:].var() == pytest.approx(1000, rel=0.1)
    assert densities[-1, 0] == pytest.approx(stats.poisson.logpmf(950, 1000))


def test_text_that_cannot_be_a_name_is_not_taken_for_a_number(study_of):
    with pytest.raises(hivjax.InputError, match=r"dispersion is 'deaths/size', which cannot be a .*'deaths_size'"):
        study_of(ROWS, term("diagnoses", family="negative_binomial", dispersion="deaths/size"))
    with pytest.raises(hivjax.InputError, match="sd is 'walk sd', which cannot be a parameter's name"):
        study_of(ROWS, term("diagnoses", family="poisson"), prior("size", "halfnormal", sd="walk sd"))
    with pytest.raises(hivjax.InputError, match="without quotes"):
        study_of(ROWS, term("diagnoses", family="negative_binomial", dispersion="400"))
