"""An unconverged fit is refused unless the user insists, and then every output says so."""

import csv
import io
import json
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import hivjax
from hivjax.analyses import doubt
from hivjax.analyses.projection_result import write_projection
from imisjax import ConvergenceWarning

pytestmark = pytest.mark.xdist_group("doubt")

POLICY = "prevention = 0.5\nstart_year = 2003\nhorizon = 2\nadults = 1e6\n"
COSTS = "[costs]\nprogramme = [1e6, 2e6, 3e6]\nwillingness_to_pay = 300\nper = 'infection'\n"
PROGRAMMES = """
start = 2003
years = 2
budget = 1
scenario.adults = 1e6

[[programme]]
name = "Prevention"
current = 0
curve = "new"
acts_on = ["prevention"]
saturation = 0.5
cost_scale = 1
"""
ANALYSES = {  # each is asked something wrong, which it finds only once it has admitted the fit
    "project": lambda fit, **allow: hivjax.project(fit, {"vaccine": 1}, **allow),
    "outcome_function": lambda fit, **allow: hivjax.outcome_function(fit, {"vaccine": 1}, **allow),
    "sensitivity": lambda fit, **allow: hivjax.sensitivity(fit, "vaccine.toml", **allow),
    "optimise": lambda fit, **allow: hivjax.optimise(fit, "vaccine.toml", **allow),
}


@pytest.fixture(scope="module")
def fit_with():
    """A stored fit of r-logistic, with its 20 draws made into 100 distinct ones, and any verdict."""
    stored = hivjax.load_result(Path(__file__).parents[1] / "stored" / "format-1-own-model")
    posterior = stored.data["posterior"].to_dataset().isel(draw=np.arange(100) % 20).assign_coords(draw=np.arange(100))
    posterior = posterior * (1 + 1e-6 * posterior["draw"])
    result = hivjax.Result(xr.DataTree.from_dict(stored.data.to_dict() | {"/posterior": posterior}))

    def changed(converged, laplace=False, checked=True):
        checks = {"ess": 1000.0} if checked else {}
        verdict = {"converged": converged, "map": {"log_evidence": 0.0, **checks} if laplace else None}
        result.data.attrs["summary"] = json.dumps(stored.summary | verdict)
        return result

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("HIVJAX_RUN_STORED_CODE", "1")
        yield changed


def cautions_in(content):
    return {row["caution"] for row in csv.DictReader(io.StringIO(content, newline=""))}


@settings(max_examples=40)
@given(st.sampled_from(list(ANALYSES)), st.booleans(), st.booleans(), st.booleans())
def test_only_the_user_can_let_an_unconverged_fit_through_and_any_doubt_warns(
    fit_with, analysis, converged, laplace, insists
):
    assume(not (laplace and analysis == "sensitivity"))  # which refuses any approximation
    is_refused = not converged and not insists
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with pytest.raises(hivjax.InputError, match="--allow-unconverged" if is_refused else "vaccine"):
            ANALYSES[analysis](fit_with(converged, laplace), **({"allow_unconverged": True} if insists else {}))
    warned = " ".join(str(each.message) for each in caught if each.category is ConvergenceWarning)
    assert ("did not converge" in warned) == (insists and not converged)
    assert ("Laplace approximation" in warned) == (laplace and not is_refused)


@given(
    st.lists(st.tuples(st.integers(), st.floats(allow_nan=False)), min_size=1), st.text("ab ,;\"'\n").map("a".__add__)
)
def test_every_row_of_a_csv_carries_the_caution(rows, caution):
    assert cautions_in(doubt.marked_csv(["year", "value"], rows, caution)) == {caution}
    assert cautions_in(doubt.marked_csv(["year", "value"], rows, "")) == {""}


@pytest.mark.parametrize(
    "name, flags, content, tables",
    [
        ("project", ["--draws", 24, "--scenario"], POLICY + COSTS, 4),
        pytest.param("optimise", ["--draws", 24, "--programmes"], PROGRAMMES, 1, marks=pytest.mark.slow),
    ],
    ids=["project", "optimise"],
)
def test_every_output_of_a_command_says_that_the_fit_did_not_converge(
    fit_with, command, monkeypatch, tmp_path, name, flags, content, tables
):
    monkeypatch.setattr("hivjax.results.opening.load_result", lambda folder: fit_with(converged=False))
    (tmp_path / "asked.toml").write_text(content)
    out = tmp_path / "out"
    arguments = (name, tmp_path, *flags, tmp_path / "asked.toml", "--out", out)
    assert "--allow-unconverged" in command(*arguments, status=2) and not list(out.glob("*"))

    assert "CAUTION: the fit did not converge" in command(*arguments, "--allow-unconverged", status=3)
    assert len(list(out.glob("*.csv"))) == tables
    for path in out.iterdir():
        if path.suffix == ".csv":
            assert cautions_in(path.read_text()) == {"the fit did not converge: do not use these results"}, path.name
        elif path.suffix == ".nc":
            assert "did not converge" in json.loads(xr.load_datatree(path).attrs["projection"])["caution"]
        else:
            assert "did not converge" in path.read_text("utf-8"), path.name


def test_an_approximation_that_was_never_checked_counts_as_unconverged(fit_with):
    with pytest.raises(hivjax.InputError, match=r"never checked.*--allow-unconverged"):
        hivjax.project(fit_with(converged=True, laplace=True, checked=False))


def test_a_sound_fit_has_no_caution_and_an_approximation_is_not_called_a_posterior(fit_with, tmp_path):
    (scenario := tmp_path / "policy.toml").write_text(POLICY)
    with warnings.catch_warnings():
        warnings.simplefilter("error", ConvergenceWarning)
        assert set(hivjax.project(fit_with(converged=True), scenario, draws=24).table()["caution"]) == {""}

    with pytest.warns(ConvergenceWarning, match="Laplace"):
        write_projection(hivjax.project(fit_with(converged=True, laplace=True), scenario, draws=24), tmp_path)
    assert all("Laplace" in each for each in cautions_in((tmp_path / "projection.csv").read_text()))
    page = (tmp_path / "projection.html").read_text("utf-8")
    assert page.count("posterior") == page.count("not the posterior") + page.count("not of the posterior") > 0
