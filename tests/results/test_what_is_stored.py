"""What is stored is what was computed: through storage, against damage, beside other results, and with its code."""

import itertools
import json
import shutil
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit, logit

import hivjax
from hivjax import folders
from hivjax.folders import Kind
from hivjax.inputs.reading.text import Source
from hivjax.results import layout
from hivjax.results.report import fit as report_fit
from hivjax.user_code import trust

pytestmark = pytest.mark.xdist_group("growth")

STORED = Path(__file__).parents[1] / "stored"
SURVEYS = [(1997, 0.065, 0.005), (2001, 0.12, 0.008), (2003, 0.15, 0.01)]
EXTRA_VARIANCE = 0.04


def prevalence(rate, date):
    return 0.2 * expit(rate * (date - 2000))


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """Logistic growth, in format 1. The antenatal row of 2000 says nothing of the rate; 2010's is held out."""
    folder = tmp_path_factory.mktemp("growth")
    shutil.copytree(STORED / "format-2-checkpoint", folder, dirs_exist_ok=True, ignore=lambda *_: ["checkpoint"])
    rows = [f"survey,{year},both,15,49,{value},{se}" for year, value, se in SURVEYS]
    rows += ["anc,2000.001,female,15,49,0.1,0.004", "anc,2010,female,15,49,0.2,0.004"]
    (folder / "data.csv").write_text("\n".join(["source,year,sex,age_min,age_max,prevalence,se", *rows]))
    with (folder / "priors.toml").open("a") as priors:
        for name, value in (("anc_bias", 0), ("anc_extra_variance", EXTRA_VARIANCE)):
            priors.write(f"{name} = {{ distribution = 'fixed', value = {value} }}\n")
    study = hivjax.load_study(folder / "study.toml", until=2005)
    return hivjax.fit(study, folder / "out", sampler="imis", ess=4000), folder / "out"


def exact_posterior():
    rates = np.linspace(0, 1, 4001)
    log_density = sum(
        stats.norm.logpdf(logit(value), logit(prevalence(rates, year + 0.5)), se / (value * (1 - value)))
        for year, value, se in SURVEYS
    )
    return rates, np.exp(log_density) / np.exp(log_density).sum()


def test_a_fit_gives_the_estimates_that_quadrature_does(fitted):
    result, folder = fitted
    rates, weights = exact_posterior()
    table = pd.read_csv(folder / "estimates.csv").set_index(["measure", "year"])
    assert set(table.index.levels[0]) == {"prevalence", "plhiv", "population"} and table["caution"].isna().all()
    row, ends = table.loc["prevalence", 2003], np.interp([0.025, 0.975], weights.cumsum(), rates)
    assert row["mean"] == pytest.approx(weights @ prevalence(rates, 2003.5), abs=5e-4) and not row["after_data"]
    np.testing.assert_allclose(row[["lower", "upper"]].astype(float), prevalence(ends, 2003.5), atol=1.5e-3)
    assert table.loc[("plhiv", 2003), "mean"] == pytest.approx(1e6 * row["mean"]) and table["after_data"].any()
    first = result.summary["estimates"][0]
    assert (first["measure"], first["year"], first["mean"]) == ("prevalence", 2003, pytest.approx(row["mean"]))
    page = (folder / "report.html").read_text()
    assert page.index("HIV prevalence, 15-49") < page.index("Converged") and f"{100 * row['mean']:.2f}%" in page


def held_out_interval(data, fixed):
    point = report_fit.points(layout.working(data, fixed)).query("not is_fitted").iloc[0]
    return point["low"], point["high"]


def exact_held_out_interval():
    rates, weights = exact_posterior()
    sd = np.sqrt((0.004 / (0.2 * 0.8)) ** 2 + EXTRA_VARIANCE)
    grid = np.linspace(0.05, 0.45, 801)
    below = stats.norm.cdf(logit(grid)[:, None], logit(prevalence(rates, 2010.5)), sd) @ weights
    return np.interp([0.025, 0.975], below, grid)


def test_a_report_is_the_same_before_and_after_storage_and_keeps_the_extra_variance(fitted):
    result, folder = fitted
    again = hivjax.load_result(folder)
    assert again.summary["format_version"] == 1 and again.page().html() == (folder / "report.html").read_text()
    xr.testing.assert_identical(again.data, result.data)
    np.testing.assert_allclose(
        held_out_interval(again.data, again.summary["fixed"]), exact_held_out_interval(), rtol=0.05
    )


def test_a_result_that_lacks_its_replicates_gets_them_with_the_extra_variance(fitted):
    """Version 0.1 stored none of these variables in format 1."""
    groups, lacking = layout.groups_of(fitted[0].data), ["link", "lower", "upper", "has_error", "fitted", "predicted"]
    groups |= {name: groups[name].drop_vars(lacking, errors="ignore") for name in ("constant_data", "comparison")}
    groups["series"] = groups["series"].drop_vars(["source", "fitted"])
    found = held_out_interval(xr.DataTree.from_dict(groups), fitted[0].summary["fixed"])
    np.testing.assert_allclose(found, exact_held_out_interval(), rtol=0.05)


@settings(max_examples=60)
@given(where=st.floats(0, 1, exclude_max=True), bit=st.integers(0, 7))
def test_any_flipped_bit_is_refused_or_changes_nothing(fitted, where, bit):
    result, folder = fitted
    content = bytearray((folder / "posterior.nc").read_bytes())
    content[int(where * len(content))] ^= 1 << bit
    (damaged := folder.parent / "damaged.nc").write_bytes(content)
    try:
        opened = hivjax.load_result(damaged)
    except hivjax.InputError as error:
        assert "damaged" in str(error)
    else:
        xr.testing.assert_identical(opened.data, result.data)


def test_damage_to_the_stored_data_of_an_earlier_release_is_refused(tmp_path):
    content = (STORED / "format-2" / "posterior.nc").read_bytes()
    assert b"hiv_deaths,1990,both,15,49,5479" in content
    (tmp_path / "posterior.nc").write_bytes(content.replace(b"1990,both,15,49,5479", b"1990,both,15,49,4479"))
    with pytest.raises(hivjax.InputError, match="damaged"):
        hivjax.load_result(tmp_path)


def test_a_result_that_another_program_has_thinned_still_opens(fitted, tmp_path):
    data = xr.load_datatree(fitted[1] / "posterior.nc", engine="h5netcdf")
    data["posterior"] = data["posterior"].isel(draw=slice(10))
    data.to_netcdf(tmp_path / "posterior.nc", engine="h5netcdf")
    assert len(hivjax.load_result(tmp_path).draws()["rate"]) == 10


EXAMPLES = {  # the files of each kind, as a release has written them
    Kind.FIT: {"posterior.nc": "", "summary.json": '{"sampler": 0}', "estimates.csv": "", "report.html": ""},
    Kind.NATION: {"estimates.csv": "", "summary.json": '{"regions": 0}', "report.html": ""},
    Kind.PLAN: {"allocation.csv": "", "summary.json": '{"programmes": 0}', "report.html": ""},
    Kind.PAPER: {"fig-1.png": "", "report.html": ""},
}


@given(kinds=st.sampled_from(list(itertools.permutations(Kind, 2))), deleted=st.sets(st.integers(0, 3), max_size=2))
def test_no_kind_of_result_is_written_over_what_is_left_of_another(tmp_path_factory, kinds, deleted):
    folder, (first, second) = tmp_path_factory.mktemp("kinds"), kinds
    for _ in range(2):
        folders.write_result(first, folder, EXAMPLES[first])
    left = {name: x for number, (name, x) in enumerate(EXAMPLES[first].items()) if number not in deleted}
    for name in EXAMPLES[first].keys() - left.keys():
        (folder / name).unlink()
    if left:
        with pytest.raises(hivjax.InputError, match="another folder"):
            folders.write_result(second, folder, dict.fromkeys(EXAMPLES[second], "new"))
        assert {path.name: path.read_text() for path in folder.iterdir()} == left


def test_no_command_writes_over_a_nation_or_over_the_users_own_table(fitted, tmp_path, command):
    nation, study = shutil.copytree(STORED / "format-2-nation", tmp_path / "nation"), fitted[1].parent / "study.toml"
    before = (nation / "summary.json").read_bytes()
    for arguments in (["fit", study, "--overwrite"], ["optimise"], ["reproduce", "optima"]):
        assert "holds the sum of a country's regions" in command(*arguments, "--out", nation, status=2)
    with pytest.raises(hivjax.InputError, match="holds the sum"):
        fitted[0].save(nation, overwrite=True)
    assert (nation / "summary.json").read_bytes() == before

    (tmp_path / "estimates.csv").write_text("the user's own")
    assert "estimates.csv is not part of a single fit" in command("fit", study, "--out", tmp_path, status=2)


def test_a_result_that_replaces_another_leaves_none_of_its_pages(fitted, tmp_path):
    folder = shutil.copytree(fitted[1], tmp_path / "out")
    (folder / "projections").mkdir()
    hivjax.load_result(STORED / "format-2").save(folder, overwrite=True)
    assert "Logistic growth" not in (folder / "report.html").read_text() and not (folder / "projections").exists()


@pytest.mark.parametrize("name", ["terms.py", "(a class in Python)"])
def test_stored_code_does_not_run_unasked_whatever_it_is_called(name, tmp_path, monkeypatch):
    monkeypatch.delenv(trust.SWITCH, raising=False)
    data, marker = hivjax.load_result(STORED / "format-2").data, tmp_path / "marker"
    summary, texts = json.loads(data.attrs["summary"]), json.loads(data.attrs["input_files"])
    trust.allow(Source(Path(), texts["model"]))
    texts["term.terms.py"] = f"open({str(marker)!r}, 'w').close()\n"
    summary["inputs"]["term.terms.py"] = {"file": name, "sha256": Source(Path(), texts["term.terms.py"]).sha256}
    summary["study"]["terms"][1] = {"source": "on_art", "family": "terms.py:absent"}
    data.attrs.update(summary=json.dumps(summary), input_files=json.dumps(texts))
    hivjax.Result(data).save(tmp_path)
    with pytest.raises(hivjax.InputError, match=trust.SWITCH):
        _ = hivjax.load_result(tmp_path).study
    assert not marker.exists()


def test_the_command_says_its_version(command):
    assert command("--version") == f"hivjax {version('hivjax')}"


def test_an_analysis_replaces_all_of_its_own_files_and_none_of_the_users(tmp_path):
    (tmp_path / "table.csv").write_text("mine")
    with pytest.raises(hivjax.InputError, match=r"table\.csv would be replaced"):
        folders.write_analysis(tmp_path, {"page.html": "", "table.csv": "ours"})
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    folders.write_analysis(tmp_path / "new", {"page.html": "first", "costs.csv": "first"}, ["costs.csv"])
    folders.write_analysis(tmp_path / "new", {"page.html": "second"}, ["costs.csv"])
    assert [path.read_text() for path in (tmp_path / "new").iterdir()] == ["second"]


def test_a_result_that_has_lost_part_of_its_checksum_is_refused(stored, tmp_path):
    stored.save(tmp_path)
    (tmp_path / "posterior.nc").write_bytes((tmp_path / "posterior.nc").read_bytes()[:-10])
    with pytest.raises(hivjax.InputError, match="cut short"):
        hivjax.load_result(tmp_path)
