"""Bundled studies and priors; starting and checking a study of one's own; and results stored earlier."""

import re

import numpy as np
import pytest
import xarray as xr
from real_files import DATASETS
from reference.posterior import table

import hivjax
from hivjax.analyses import headlines, prior_sensitivity, refits
from hivjax.bundled import bundled
from hivjax.calibration.fitting import set_aside_analyses
from hivjax.models.eaton_hallett.model import PARAMETERS

SURVEYS = "source,year,sex,age_min,age_max,prevalence,se,region\n"


@pytest.mark.parametrize(
    ("name", "antenatal", "sites", "surveys", "compared"),
    [
        ("malawi", 249, 54, 6, 3),
        ("botswana-urban", 118, 10, 3, 0),
        ("botswana-rural", 126, 14, 3, 0),
        ("south-africa-forecast", 19, 0, 6, 6),
    ],
)
def test_a_bundled_study_counts_nobody_twice(name, antenatal, sites, surveys, compared):
    study = hivjax.load_study(name)
    sources = [each.source for each in study.observations]
    assert (sources.count("anc"), sources.count("survey"), len(study.comparison)) == (antenatal, surveys, compared)
    assert len({each.site for each in study.observations} - {""}) == sites


@pytest.mark.parametrize(
    ("name", "changed"),
    [
        ("low-early", {"early_infectiousness"}),
        ("printed-order", {"intensity_high", "intensity_medium", "intensity_low"}),
        ("wide", {"female_high_share", "medium_contact_ratio", "decline_start_year", "decline_end_year"}),
    ],
)
def test_a_bundled_alternative_changes_only_its_own_priors(name, changed):
    usual, other = hivjax.load_study().priors, hivjax.load_study(priors=f"eaton-hallett-{name}").priors
    assert {key for key in usual if str(usual[key]) != str(other[key])} == changed


def test_priors_that_are_based_on_each_other_are_refused(tmp_path):
    for name, base in ("ab", "ba"):
        (tmp_path / f"{name}.toml").write_text(f'based_on = "{base}.toml"')
    with pytest.raises(hivjax.InputError, match=r"b\.toml: based_on leads back to"):
        hivjax.load_study(priors=tmp_path / "a.toml")


@pytest.mark.parametrize(
    ("programme", "message"),
    [("dropout = -1", "from 0 to 5"), ("eligibility = [2004, 200]", "each date with"), ("droput = 1", "'dropout'")],
)
def test_a_bad_programme_gets_a_clear_message(tmp_path, programme, message):
    data = bundled("data") / "south-africa-2014" / "prevalence.csv"
    study = (
        f"model = 'eaton-hallett'\npriors = 'eaton-hallett'\n[data]\nprevalence = '{data}'\n[programme]\n{programme}"
    )
    (tmp_path / "study.toml").write_text(study)
    with pytest.raises(hivjax.InputError, match=rf"study\.toml, \[programme\].*{message}"):
        hivjax.load_study(tmp_path / "study.toml")


def test_init_writes_a_study_that_loads_and_replaces_nothing(command, tmp_path):
    command("init", tmp_path / "new")
    assert len(hivjax.load_study(tmp_path / "new" / "study.toml").observations) == 25
    (tmp_path / "new" / "priors.toml").write_text("mine")
    assert "already has study.toml, priors.toml" in command("init", tmp_path / "new", status=2)
    assert (tmp_path / "new" / "priors.toml").read_text() == "mine"


@pytest.mark.skipif(not DATASETS.is_dir(), reason="needs the real Spectrum files")
def test_init_takes_prevalence_art_and_eligibility_from_a_spectrum_file(command, tmp_path):
    file = DATASETS / "pjnz" / "Botswana2018.PJNZ"
    assert "the study is of Urban" in command("init", tmp_path, "--model", "eaton-hallett", "--from", file)
    study, bundled_study = hivjax.load_study(tmp_path / "study.toml"), hivjax.load_study("botswana-urban")
    assert sorted(x.value for x in study.observations) == pytest.approx(
        sorted(x.value for x in bundled_study.observations)
    )
    assert study.art.eligibility == bundled_study.art.eligibility


def test_check_draws_the_prior_predictive_and_names_data_beyond_its_reach(command, tmp_path):
    file = tmp_path / 'my "<b>" data.csv'
    file.write_text(SURVEYS + "survey,1975,both,15,49,0.3,0.01,North\nsurvey,2000,both,15,49,0.2,0.01,North\n")
    assert "no ART that a fit can use" in command("init", tmp_path / "new", "--from", file)
    printed = command("check", tmp_path / "new" / "study.toml", "--fix", "start_year=1985", "--out", tmp_path, status=3)
    assert "comes near 1 of the observations, in 1975" in printed
    page = (tmp_path / "check.html").read_text(encoding="utf-8")
    assert "data:image/png" in page and "<b>" not in page and "&lt;b&gt;" in page


def test_a_result_without_its_studys_choices_opens_whole(stored, tmp_path):
    study = hivjax.load_study()
    assert stored.converged and stored.study.observations == study.observations and stored.study.priors == study.priors
    assert stored.study.art.catch_up_rate == 0 and {cd4 for _, cd4 in stored.study.art.eligibility} == {200}
    hivjax.write_report(stored, tmp_path / "report.html")
    assert "Converged and cross-checked" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["malawi", "botswana-urban", "botswana-rural", "south-africa-forecast"])
def test_a_bundled_study_converges_and_is_cross_checked(name):
    summary = hivjax.fit(name).summary
    assert summary["converged"] and summary["cross_check"]["agree"]


def test_a_prior_on_the_growth_rate_takes_the_contact_rates_place(tmp_path):
    study, row = hivjax.load_study(priors="eaton-hallett-generic"), table("corrected")[0]
    assert "growth_rate" in study.priors and "contact_rate" not in study.priors
    derived = study.model.derived({name: float(row[name]) for name in study.priors if name in row})
    assert derived["contact_rate"] == pytest.approx(float(row["contact_rate"]), rel=1e-7)
    assert derived["r0_start"] == pytest.approx(float(row["r0_start"]), rel=1e-7)

    fixed = hivjax.load_study(priors="eaton-hallett-generic", fix={"contact_rate": 2}).priors
    assert str(fixed["contact_rate"]) == "fixed at 2" and "growth_rate" not in fixed
    (tmp_path / "both.toml").write_text("based_on = 'eaton-hallett'\n[growth_rate]\ndistribution = 'fixed'\nvalue = 1")
    with pytest.raises(hivjax.InputError, match=r'only one may have a prior.*replaces = "contact_rate"'):
        hivjax.load_study(priors=tmp_path / "both.toml")


def test_only_a_posterior_that_piles_up_at_a_bound_presses_on_it():
    fix = {name: x.default for name, x in PARAMETERS.items() if not name.startswith(("decline", "risk", "start"))}
    rng, study = np.random.default_rng(0), hivjax.load_study(fix=fix | {"anc_bias": 0.5})
    draws = {
        "decline_end_year": rng.triangular(2002, 2010, 2010, 4000),  # twice the prior's density at 2010
        "risk_movement_rate": rng.triangular(0, 0, 0.15, 4000),  # likewise, but at a limit that cannot be moved
        "decline_start_year": rng.uniform(1990, 2002, 4000),
        "start_year": rng.normal(1987.85, 0.01, 4000),  # in the prior's top 5%, yet far from 1988
    }
    posterior = xr.Dataset({name: (("chain", "draw"), x[None]) for name, x in draws.items()})
    found = prior_sensitivity._contraction(xr.DataTree.from_dict({"posterior": posterior}), study.priors)
    found = found.loc[list(draws)]
    assert found["presses_on"].tolist() == [[2010], [0], [], []] and found["can_widen"].tolist() == [1, 0, 0, 0]
    np.testing.assert_allclose(found["contraction"], [1 / 3, 1 / 3, 0, 1], atol=0.05)


@pytest.mark.parametrize(
    ("rows", "outcome"),
    [
        (
            "survey,2005,both,15,49,0.45,0.03,\nsurvey,2008,both,15,49,0.35,0.03,\n",
            "may be percentages.*--units percent",
        ),
        ("survey,2005,both,15,49,1.2%,0.1,\n", "row 2: prevalence is 1.2%.*Write se with a % sign"),
        ("anc,2005,female,15,49,0.125,0.01,A\nanc,2005,female,15,49,0.135,0.01,Total\n", "sites are used instead"),
    ],
)
def test_a_doubtful_file_is_not_fitted_in_silence(tmp_path, rows, outcome):
    (tmp_path / "data.csv").write_text(SURVEYS.replace("region", "site") + rows)
    try:
        said = " ".join(hivjax.load_study(prevalence=tmp_path / "data.csv", art="none").data_notes)
    except hivjax.InputError as error:
        said = str(error)
    assert re.search(outcome, said)


def test_another_fixed_value_is_never_reweighted(stored, tmp_path, monkeypatch):
    class Refit(Exception):
        pass

    def refit(*_):
        raise Refit

    for value in (0.4, 0.5):
        (tmp_path / f"{value}.toml").write_text(
            f"based_on = 'eaton-hallett'\n[anc_bias]\ndistribution = 'fixed'\nvalue = {value}"
        )
    stored.data["posterior"] = stored.data["posterior"].to_dataset().drop_vars("anc_bias")
    vars(stored)["_study"] = hivjax.load_study(priors=tmp_path / "0.4.toml")
    monkeypatch.setattr(headlines, "chosen", lambda *_, **__: headlines.Headlines("", {}, lambda _: {}))
    monkeypatch.setattr(refits, "require_same_likelihood", lambda *_: None)  # its draws had no fixed bias
    monkeypatch.setattr(refits, "fit_once", refit)
    with pytest.raises(Refit):
        hivjax.sensitivity(stored, [tmp_path / "0.5.toml"])


@pytest.mark.parametrize(
    "files, message",
    [
        (["checkpoint/study.npz"], r"has not finished\. The command that began it will resume it\.$"),
        (["Rural/checkpoint/study.npz", "Urban/posterior.nc"], r"has not finished.*There is a fit in .*Urban\.$"),
        (["estimates.csv", "report.html", "Urban/posterior.nc"], r"summary\.json: it is missing or damaged"),
        (["malawi/posterior.nc"], r"no such file.*There is a fit in .*malawi\.$"),
    ],
)
def test_a_folder_without_a_result_is_told_apart(tmp_path, files, message):
    for name in files:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    with pytest.raises(hivjax.InputError, match=message):
        hivjax.load_result(tmp_path)


def test_what_was_worked_out_from_a_replaced_fit_is_set_aside(tmp_path):
    for _ in range(2):
        (tmp_path / "projections").mkdir()
        set_aside_analyses(tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == [f"projections-of-replaced-fit-{n}" for n in (1, 2)]
