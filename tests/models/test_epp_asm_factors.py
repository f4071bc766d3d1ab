"""The five factors on Spectrum's inputs. Each must do what editing that input in the file would do."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from inputs.helpers import saved

import hivjax
from hivjax.analyses.prior_sensitivity import _other_studies
from hivjax.bundled import bundled
from hivjax.inputs.reading.text import Source
from hivjax.models import calls
from hivjax.models.epp_asm import example, table
from hivjax.studies.simulation import simulation_table
from hivjax.surveillance import Stratum
from imisjax.toolkit import quick_jit

STUDY = hivjax.load_study("arcadia")
YEARS, FIGURES = STUDY.model.setting.years, STUDY.model.setting.figures
CURVE = {"log_r_start": -0.52, "log_r_end": -2.4, "log_decline_rate": -1.25, "midpoint_year": 1995.5, "seed_logit": 2.5}
CURVE |= {"walk": np.zeros(3), "log_fertility_factor": 0.0}
MOVED = {
    "art_count_factor": 0.85,
    "log_progression_factor": 0.2,
    "log_mortality_factor": -0.3,
    "log_art_mortality_factor": 0.4,
    "log_sex_ratio_factor": -0.1,
}
UNMOVED = dict.fromkeys(MOVED, 0.0) | {"art_count_factor": 1.0}
EDITED = {
    "on_art": FIGURES["on_art"] * np.where(FIGURES["on_art_is_percent"], 1, 0.85),
    "progression": FIGURES["progression"] * np.exp(0.2),
    "mortality": FIGURES["mortality"] * np.exp(-0.3),
    "mortality_on_art": FIGURES["mortality_on_art"] * np.exp(0.4),
    "incidence_sex_ratio": FIGURES["incidence_sex_ratio"] * np.exp(-0.1),
}


def model_with(**figures):
    inputs = Source(Path("inputs.csv"), table.as_text(YEARS, {**FIGURES, **figures}))
    return calls.prepared(STUDY.model, tables={"pjnz": inputs})


def block(*draws):
    return {name: np.stack([np.asarray(x[name], float) for x in draws], axis=-1) for name in draws[0]}


def test_the_factors_multiply_the_files_inputs_and_no_percentage_or_goal_of_a_policy():
    """The file has counts on ART to 2017 and percentages after, and the policy replaces them from 2012."""
    excess = {"excess_mortality": 0.1 * FIGURES["mortality"], "excess_mortality_on_art": 0.03 * FIGURES["mortality"]}
    keys = {"start_year": 2012.5, "horizon": 8, "art_coverage": 0.9, "file_plan": "replace"}
    scenario = STUDY.model.futures.scenario("x", keys)
    arms = (STUDY.model.futures.counterfactual(scenario), scenario)
    settings = {key: np.array([arm.settings[key] for arm in arms]) for key in scenario.settings}

    def projected(model, values):
        return quick_jit(lambda p: model.policies.course(p, settings, scenario))(block(values, values))

    found, expected = projected(model_with(**excess), CURVE | MOVED), projected(model_with(**excess, **EDITED), CURVE)
    for name in expected:
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-9, err_msg=name)


@pytest.mark.slow
def test_factors_that_are_fixed_give_the_model_that_has_none():
    strata = [Stratum("both", 15, None, 2016.5, name) for name in ("prevalence", "hiv_deaths", "on_art", "infections")]
    solve = jax.jit(lambda values: calls.simulate(STUDY.model, values, strata).values)
    np.testing.assert_allclose(solve(CURVE | UNMOVED), solve(CURVE), rtol=1e-13)


def test_priors_that_lack_them_get_the_usual_ones_but_a_stored_fit_or_a_file_of_parameters_does_not(tmp_path):
    text = (bundled("priors") / "epp-asm.toml").read_text()
    tables = [each for each in text.split("\n\n") if not any(f"[{name}]" in each for name in MOVED)]
    without = hivjax.load_study("arcadia", priors=saved(tmp_path, "\n\n".join(tables), "priors.toml"))
    assert without.priors == STUDY.priors and without.caveats == STUDY.caveats
    assert any("priors.toml: it has no table for art_count_factor" in note for note in without.data_notes)
    stored = hivjax.load_result(Path(__file__).parents[1] / "stored" / "format-2-nation" / "Urban").study
    assert not MOVED.keys() & stored.priors.keys()
    for study, are_fitted in ((STUDY, True), (stored, False)):  # other priors leave the factors as the fit has them
        other = _other_studies({"": study}, [tmp_path / "priors.toml"])["priors"][""]
        assert (MOVED.keys() <= other.priors.keys()) == are_fitted
    for study in (stored, hivjax.load_study("arcadia", fix=UNMOVED)):
        assert "natural history, ART and the pattern of incidence by sex and age are Spectrum's" in study.caveats[0]
    assert "inputs: demography, infectiousness on ART, dropout" in STUDY.caveats[0]
    one_fixed = hivjax.load_study("arcadia", fix={"art_count_factor": 1})
    assert "inputs: the file's numbers on ART, demography" in one_fixed.caveats[0]

    columns = {name: x for name, x in CURVE.items() if name != "walk"} | {f"walk[{knot}]": 0 for knot in (1, 2, 3)}
    pd.DataFrame([columns]).to_csv(tmp_path / "parameters.csv", index=False)
    found = simulation_table("epp-asm", None, tmp_path / "parameters.csv")
    assert not MOVED.keys() & found.keys()
    assert found["prevalence_2000"] == pytest.approx(0.230, abs=0.003)  # from which Arcadia's data were drawn


@pytest.mark.parametrize(
    ("on_art", "is_percent", "unused"),
    [(0, 0, {"art_count_factor", "log_art_mortality_factor"}), (50, 1, {"art_count_factor"}), (50, 0, set())],
)
def test_a_factor_that_has_nothing_to_act_on_is_not_fitted(tmp_path, on_art, is_percent, unused):
    art = {"HAARTBySex MV": on_art * (example.YEARS > 2004), "HAARTBySexPerNum MV": is_percent + 0 * example.YEARS}
    sections = example._inputs() | {tag: {4: x, 5: x} for tag, x in art.items()}
    study = hivjax.load_study(saved(tmp_path, example.pjnz(sections), example.NAME), region="Urban")
    assert MOVED.keys() - study.priors.keys() == unused


def test_numbers_on_art_that_follow_the_factor_are_no_miss():
    draws = {name: np.stack([x] * 4) for name, x in CURVE.items()}
    assert STUDY.model.misfits(draws | {"art_count_factor": np.array([0.3, 0.3, 0.3, 2.3])}) == []
