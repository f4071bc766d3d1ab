"""EPP-ASM against eppasm's check values. They need the countries' own files, which cannot be redistributed."""

import itertools
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from inputs.helpers import saved, unzipped, zipped
from jax.flatten_util import ravel_pytree
from numpyro.infer.util import log_density
from real_files import DATASETS
from scipy import integrate, optimize

import hivjax
from hivjax.models import calls
from hivjax.models.counting import Simulation
from hivjax.models.epp_asm.factors import FACTORS
from hivjax.priors.sites import sample_parameters
from hivjax.studies.simulation import simulation_table
from hivjax.surveillance import Stratum

FILES = DATASETS / "pjnz"
CASES, SERIES, DETAIL, POSTERIOR = (
    pd.read_csv(Path(__file__).parents[1] / "reference" / f"epp-asm-{name}.csv")
    for name in ("cases", "series", "detail", "posterior")
)
CASES = CASES.fillna({"region": ""}).rename(
    columns=lambda name: name.replace("walk_", "walk[") + "]" * ("walk" in name)
)
# eppasm leaves the prior of the sites' variance unnormalised, so its log-likelihood is too high by this.
UNNORMALISED = np.log(integrate.quad(lambda tau2: tau2**-1.58 * np.exp(-1 / (93 * tau2)), 0, 0.3)[0])
CERTAIN = {name: x.default for name, x in FACTORS.items()}  # eppasm takes Spectrum's inputs as they are
pytestmark = [pytest.mark.slow, pytest.mark.skipif(not FILES.is_dir(), reason="the real data files are not here")]


def study_of(file, region, folder):
    """Malawi's file has no EPP member, so it is given a survey to make a study of."""
    if str(file).startswith(
        "Botswana2019"
    ):  # eppasm takes its 5.74 Beta 3 for older than 5.73, though its deaths say otherwise
        members = unzipped((FILES / file).read_bytes())
        return saved(folder, zipped({name: x.replace(b"5.74 Beta 3", b"5.72") for name, x in members.items()}), file)
    if region:
        return FILES / file
    (folder / "data.csv").write_text("source,year,sex,age_min,age_max,prevalence,se\nsurvey,2016,both,15,49,0.1,0.01\n")
    study = f"model = 'epp-asm'\npriors = 'epp-asm'\ndata.prevalence = 'data.csv'\ninputs.pjnz = '{FILES / file}'"
    (folder / "study.toml").write_text(study)
    return folder / "study.toml"


def values_of(case, study):
    walk = np.array([case[f"walk[{knot}]"] for knot in (1, 2, 3)])
    return {name: case[name] for name in study.priors if "[" not in name and name not in CERTAIN} | {"walk": walk}


@pytest.mark.parametrize(("file", "region"), CASES[["file", "region"]].drop_duplicates().to_numpy().tolist())
def test_series_likelihood_and_prior(file, region, tmp_path):
    cases, path = CASES.query("file == @file and region == @region"), study_of(file, region, tmp_path)
    cases.to_csv(tmp_path / "parameters.csv", index=False, columns=cases.columns[cases.notna().all()])
    found = simulation_table("epp-asm", None, tmp_path / "parameters.csv", path, region or None)
    for row, name in enumerate(cases["case"]):
        series = SERIES.query("case == @name")
        for column in series.columns[2:]:
            ours = [found[f"{column}_{year}"][row] for year in series["year"]]
            np.testing.assert_allclose(ours, series[column], rtol=1e-6, err_msg=f"{name} {column}")
    if region:
        theirs = cases[["surveys", "census", "sites"]].sum(axis=1) - UNNORMALISED
        np.testing.assert_allclose(found["log_likelihood"], theirs, 0, 1e-5)
        study = hivjax.load_study(path, region=region)
        priors = {name: prior for name, prior in study.priors.items() if name not in CERTAIN}
        assert len(priors) == 12
        ours = [log_density(sample_parameters, (priors,), {}, values_of(x, study))[0] for _, x in cases.iterrows()]
        np.testing.assert_allclose(ours, cases["log_prior"], 0, 1e-5)


@pytest.mark.parametrize("name", ["urban1", "malawi1"])
def test_totals_by_sex(name, tmp_path):
    case = CASES.set_index("case").loc[name]
    study = hivjax.load_study(study_of(case.file, case.region, tmp_path), region=case.region or None)
    values = values_of(case, study) | {"walk": np.array([case[f"walk[{knot}]"] for knot in (1, 2, 3, 4)])}
    measures = {
        "population": "population",
        "with_hiv": "plhiv",
        "infections": "infections",
        "aids_deaths": "hiv_deaths",
    }
    rows = DETAIL[
        (DETAIL["case"] == name) & DETAIL["quantity"].isin([f"{key}_15_plus" for key in (*measures, "on_art")])
    ]
    strata = []
    for quantity, year in rows[["quantity", "year"]].to_numpy():
        measure = measures.get(quantity.removesuffix("_15_plus"), "on_art")
        date = year + (0.5 if measure in ("infections", "hiv_deaths") else study.model.about.year_end)
        strata += [Stratum(sex, 15, None, date, measure) for sex in ("male", "female")]
    found = jax.jit(lambda values: calls.simulate(study.model, values, strata).values)(values)
    np.testing.assert_allclose(found.reshape(-1, 2), rows[["male", "female"]], rtol=1e-6)


def test_one_region_at_mid_year_keeps_to_spectrums_population(tmp_path):
    """No check value has births and migration in a mid-year file, so Botswana's is run as a whole."""
    members = unzipped((FILES / "Botswana2018.PJNZ").read_bytes())
    path = saved(tmp_path, zipped({name: x for name, x in members.items() if name.endswith(".DP")}), "whole.PJNZ")
    model = hivjax.load_study(study_of(path, "", tmp_path)).model
    strata = [Stratum(sex, 15, 49, date, "population") for sex in ("male", "female") for date in (1980.5, 1990.5)]
    values = {name: x.default for name, x in model.parameters.items()} | {"walk": np.zeros(3)}
    found = jax.jit(lambda values: calls.simulate(model, values, strata).values)(values)
    np.testing.assert_allclose(
        found, model.setting.figures["population"][[10, 20], 15:50].sum(axis=1).T.ravel(), rtol=0.005
    )


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_the_posterior_of_urban_botswana(seed):
    result = hivjax.fit(hivjax.load_study(FILES / "Botswana2018.PJNZ", region="Urban", fix=CERTAIN), seed=seed)
    reference, trends = POSTERIOR.query("source == 'independent'").set_index("quantity"), result.data["trends"]
    means = {name.replace("[", "_").rstrip("]"): x["mean"] for name, x in result.summary["parameters"].items()}
    for name, year in itertools.product(("prevalence", "incidence"), (2000, 2010, 2017)):
        means[f"{name}_{year}"] = float(trends[name].sel(sex="both", date=year + 0.5).mean())
    gaps = ((pd.Series(means) - reference["mean"]) / reference["sd"]).dropna()
    assert result.converged and result.summary["cross_check"]["agree"]
    assert len(gaps) == 18 and gaps.abs().max() < 0.15
    evidence = reference["mean"]["log_evidence"] - UNNORMALISED
    assert result.summary["imis"]["log_evidence"] == pytest.approx(evidence, abs=0.15)


@pytest.mark.parametrize(
    ("region", "has_table", "expected"),
    [("Urban", True, (19.92, 0.61)), ("Rural", True, (23.65, 0.86)), ("Urban", False, (20.45, 0.66))],
)
def test_the_mode_with_a_files_own_table_of_regional_ages(region, has_table, expected, tmp_path):
    """EPP's own fit of this file has a prevalence in 2017 of 20.03% in Urban, and 23.56% in Rural."""
    study = hivjax.load_study(
        study_of(f"Botswana2019{'_whole' * has_table}.PJNZ", region, tmp_path), region=region, fix=CERTAIN
    )
    priors = {name: prior for name, prior in study.priors.items() if name not in CERTAIN}
    start = values_of(CASES.query("region == @region").iloc[0], study)
    first, unravel = ravel_pytree({name: np.array(x, float) for name, x in start.items()})
    latest = [Stratum("both", 15, 49, 2017.5, name) for name in ("prevalence", "incidence")]

    @jax.jit
    @jax.vmap
    def posterior(point):
        values = unravel(point)
        found = calls.simulate(study.model, values, [*study.strata, *latest]).values
        log_prior = log_density(sample_parameters, (priors,), {}, values)[0]
        return -log_prior - study.log_likelihood(Simulation(found[:-2]), values), found[-2:]

    steps = 1e-5 * np.vstack([0 * first, np.eye(len(first)), -np.eye(len(first))])

    def with_slope(point):
        here, *around = np.asarray(posterior(point + steps)[0])
        return here, np.subtract(*np.split(np.array(around), 2)) / 2e-5

    mode = optimize.minimize(with_slope, first, jac=True, options={"gtol": 1e-3}).x
    np.testing.assert_allclose(100 * posterior(mode + steps)[1][0], expected, atol=0.03)
