"""`hivjax reproduce eaton-hallett` against an independent calculation from long Metropolis runs."""

import csv

import numpy as np
import pytest

import hivjax
from hivjax.papers.eaton_hallett.statistics import peak_and_fall, r_squared

# The late lobe, the whole posterior, and a tolerance for rounding and for both runs' Monte Carlo error.
EXPECTED = {
    "contact_decline_percent": (26, 22, 1.2),
    "r0_start": (4.8, 5.2, 0.12),
    "r0_after_decline": (3.6, 4.1, 0.12),
    "early_share_percent": (17.6, 16.5, 0.4),
    "incidence_peak_year": (1997.0, 1997.0, 0.15),
    "incidence_fall_percent": (36, 35, 0.8),
    "r2_early_share_on_log_infectiousness": (0.51, 0.43, 0.04),
    "r2_early_share_on_log_infectiousness_and_movement": (0.87, 0.88, 0.02),
    "r2_early_share_on_inverse_r0": (0.86, 0.89, 0.02),
    "r2_r0_start_on_log_infectiousness_and_movement": (0.90, 0.91, 0.02),
    "r2_r0_after_on_log_infectiousness_movement_and_decline": (0.95, 0.95, 0.02),
    "correlation_early_share_with_reduction_year_1": (-0.55, -0.63, 0.04),
    "correlation_early_share_with_reduction_year_10": (0.29, 0.36, 0.05),
    "reduction_year_1_percent": (6.3, 6.4, 0.1),
    "reduction_year_10_percent": (26.5, 25.6, 0.4),
    "reduction_year_30_percent": (21.5, 19.5, 0.5),
    "r2_reduction_year_30_on_log_infectiousness": (0, 0, 0.01),
    "table_s6_rms_difference": (0.05, 0.13, 0.015),
}
# The 3.98 is from benchmarks/metropolis.py. The other runs give 3.9, which its chains do not bear out: docs/paper.md.
TABLE_1 = {"1": (1.9, 8.3, 4.3, 21.6), "9.2": (11.0, 6.0, 3.98, 21.4), "26": (17.3, 5.0, 4.1, 19.0)}
TOLERANCES = {"early_share_percent": 0.3, "r0_start": 0.12, "r0_after_decline": 0.12, "reduction_year_30_percent": 0.5}


def assert_reproduced(folder):
    with (folder / "comparison.csv").open() as file:
        rows = {row["quantity"]: row for row in csv.DictReader(file)}
    for name, (late, whole, tolerance) in EXPECTED.items():
        found = [float(rows[name][column]) for column in ("late_lobe", "whole_posterior")]
        assert found == pytest.approx([late, whole], abs=tolerance), name
    for value, expected in TABLE_1.items():
        posterior = hivjax.load_result(folder / "fits" / f"fixed-at-{value}").data["posterior"].to_dataset()
        for (name, tolerance), figure in zip(TOLERANCES.items(), expected, strict=True):
            found = float(rows[f"fixed_{value}_{name}"]["whole_posterior"])
            if name.startswith("r0"):  # the Metropolis runs missed the third lobe, where R0 is higher
                assert found == pytest.approx(float(posterior[name].mean()))
                found = float(posterior[name].where(posterior["medium_contact_ratio"] > 5).mean())
            assert found == pytest.approx(figure, abs=tolerance), f"{name} at {value}"
    assert len(list(folder.glob("fig-*.png"))) == 11


@pytest.mark.slow
def test_the_paper_is_reproduced_and_no_fit_is_done_twice(command, tmp_path):
    command("reproduce", "eaton-hallett", "--out", tmp_path)
    assert_reproduced(tmp_path)
    assert "IMIS" not in command("reproduce", "eaton-hallett", "--out", tmp_path)


def test_a_peak_between_two_years_is_found():
    years = np.arange(1983.0, 2041)
    peak, fall = peak_and_fall(years, np.exp(-((years - np.array([[1996.3], [1999.75]])) ** 2) / 200))
    np.testing.assert_allclose(peak, [1996.3, 1999.75], atol=0.03)
    np.testing.assert_allclose(fall, 100 * (1 - np.exp(-0.5)), atol=0.1)


def test_r_squared_is_the_share_of_variance_explained():
    one, other, noise = np.random.default_rng(0).normal(size=(3, 20_000))
    assert r_squared(5 + one + other + noise, one, other) == pytest.approx(2 / 3, abs=0.02)
