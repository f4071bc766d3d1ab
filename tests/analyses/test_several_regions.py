"""Comparison, prior sensitivity and ArviZ on fits of three regions, against a normal model's closed forms."""

import json
from pathlib import Path

import arviz as az
import arviz_stats
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpyro.infer.util import log_density
from scipy import stats
from scipy.special import expit, logit

import hivjax
from hivjax.analyses import doubt, headlines
from hivjax.analyses.comparison import write_comparison
from hivjax.analyses.joint_prior import joint_priors
from hivjax.analyses.sensitivity_result import findings, write_sensitivity
from hivjax.batch import together
from hivjax.calibration import fitting
from hivjax.calibration.joint import joined_studies
from hivjax.priors.sites import sample_elements
from hivjax.results.nation.estimates import added
from imisjax import ConvergenceWarning

pytestmark = pytest.mark.xdist_group("analyses of several regions")

MODEL = """
import math
import jax
from hivjax import CompartmentalModel, Parameter

class Steady(CompartmentalModel):
    first_date = 2000
    parameters = {"level": Parameter("the log odds of having HIV", -2, lowest=-math.inf)}
    interventions = {"prevention": Parameter("what is prevented, over prevalence", 0.5, highest=1)}

    def initial_state(self, p):
        return {"susceptible": jax.nn.sigmoid(-p["level"]), "infected": jax.nn.sigmoid(p["level"])}

    def counts(self, year, people, p):
        flow = 0.1 * people["infected"] * (1 - p["prevention"] * jax.nn.sigmoid(p["level"]))
        return {**people, "infections": flow, "deaths": flow}

    def vector_field(self, year, people, p):
        return {name: 0 * count for name, count in people.items()}
"""
POLICY = {"prevention": 0.5, "start_year": 2005, "horizon": 2}
ADULTS = {"North": 1e5, "East/West": 9e5, "South": 3e5}
SEEN = {"North": [0.10, 0.12, 0.11, 0.09], "East/West": [0.17, 0.2, 0.18, 0.19], "South": [0.14, 0.13, 0.15]}
SD = 0.2  # of each survey's log odds
Y = logit(np.concatenate(list(SEEN.values())))
OF_REGION = np.repeat(np.eye(3), [len(x) for x in SEEN.values()], axis=0)


def normal(mean, sd, shared=False):
    return {"distribution": "normal", "mean": mean, "sd": sd, "shared": shared}


def pooled(mean=-2.2, sd=0.5, spread=0.3):
    return {"level": normal("usual", spread), "usual": normal(mean, sd, shared=True)}


class Exact:
    """The model in which the levels have this prior mean, a variance in common, and one of their own."""

    def __init__(self, mean=-2.2, common=0.5, own=0.3):
        prior = common**2 + own**2 * np.eye(3)
        of_data = OF_REGION @ prior @ OF_REGION.T + SD**2 * np.eye(len(Y))
        precision, gain = np.linalg.inv(of_data), prior @ OF_REGION.T @ np.linalg.inv(of_data)
        self.log_evidence = stats.multivariate_normal.logpdf(Y, np.full(len(Y), mean), of_data)
        self.mean, self.covariance = mean + gain @ (Y - mean), prior - gain @ OF_REGION @ prior
        self.usual_variance = common**2 - common**4 * precision.sum()
        variances = 1 / np.diag(precision)  # of each point, given the rest
        self.elpd = stats.norm.logpdf(variances * (precision @ (Y - mean)), 0, np.sqrt(variances)) @ OF_REGION

    def totals(self):
        """Draws of the policy's infections averted in all regions, and of their share."""
        prevalence = expit(np.random.default_rng(0).multivariate_normal(self.mean, self.covariance, 200_000))
        adults = np.array(list(ADULTS.values()))
        averted = 2 * 0.1 * 0.5 * prevalence**2 @ adults
        return {"infections_averted": averted, "share_of_infections_averted": averted / (2 * 0.1 * prevalence @ adults)}


POOLED, SEPARATE, SHARED = Exact(), Exact(common=0, own=0.6), Exact(common=0.6, own=0)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("regions")
    rows = [
        f"survey,{2001 + i},both,15,49,{x},{SD * x * (1 - x)},{region}"
        for region, seen in SEEN.items()
        for i, x in enumerate(seen)
    ]
    (folder / "surveys.csv").write_text("\n".join(["source,year,sex,age_min,age_max,prevalence,se,region", *rows]))
    (folder / "steady.py").write_text(MODEL)
    (folder / "priors.toml").write_text('level = { distribution = "normal", mean = -2.2, sd = 0.6 }')
    study = ['model = "steady.py:Steady"', 'priors = "priors.toml"', 'data.prevalence = "surveys.csv"']
    study += [f'[region."{name}"]\npopulation = {{ adults = {x}, year = 2000 }}' for name, x in ADULTS.items()]
    (folder / "study.toml").write_text("\n".join(study))
    return folder


def fitted(folder, priors, out=None):
    return hivjax.fit_country(hivjax.load_regions(folder / "study.toml", priors=priors), out, sampler="imis", ess=4000)


@pytest.fixture(scope="module")
def joint(folder):
    return fitted(folder, pooled(), folder / "pooled")


@pytest.fixture(scope="module")
def separate(folder):
    return fitted(folder, None)


@pytest.fixture(scope="module")
def narrower(joint):
    return hivjax.sensitivity(joint, [pooled(-2.1, 0.25)], scenario=POLICY)


def assert_exact(found, index, exact, original, method):
    each = found.alternatives[index]
    assert each.method == method and each.converged
    assert each.log_bayes_factor == pytest.approx(exact.log_evidence - original.log_evidence, abs=0.06)
    assert [each.estimates[f"{name}: level"][0] for name in ("North", "East∕West", "South")] == pytest.approx(
        exact.mean, abs=0.01
    )
    for name, draws in exact.totals().items():
        expected = draws.mean(), *np.quantile(draws, [0.025, 0.975])
        assert each.estimates[f"{found.whole}: {name}_2007"] == pytest.approx(expected, rel=0.03)


def test_pooled_and_separate_regions_are_ranked_as_the_closed_forms_rank_them(joint, separate, tmp_path):
    found = hivjax.compare({"pooled": joint, "separate": separate})
    for name, exact in {"pooled": POOLED, "separate": SEPARATE}.items():
        assert found.table.loc[name, "log_evidence"] == pytest.approx(exact.log_evidence, abs=0.05)
        assert found.table.loc[name, "elpd_loo"] == pytest.approx(exact.elpd.sum(), abs=0.1)
        assert found.by_region.loc[name, "elpd_loo"].tolist() == pytest.approx(exact.elpd, abs=0.06)
        assert found.by_region.loc[name, "elpd_difference"].sum() == pytest.approx(
            found.table.loc[name, "elpd_difference"]
        )
    errors = [result.summary["imis"]["log_evidence_se"] for result in separate.regions.values()]
    assert found.table.loc["separate", "log_evidence_se"] == pytest.approx(np.linalg.norm(errors))
    write_comparison(found, tmp_path)
    assert pd.read_csv(tmp_path / "compare-regions.csv")["points"].tolist() == [4, 4, 3] * 2
    assert "East/West" in (tmp_path / "compare.html").read_text(encoding="utf-8")


def test_a_part_of_a_joint_fit_has_no_evidence_and_no_sensitivity(folder, joint, separate):
    north, some = folder / "pooled" / "North", hivjax.combine([joint.regions["North"], joint.regions["South"]])
    with pytest.raises(hivjax.InputError, match=r"no evidence of its own\. Give the folder of the whole, .*pooled\.$"):
        hivjax.compare([north, separate.regions["North"]])
    with pytest.raises(hivjax.InputError, match=r"apart from the other regions.*folder of the whole, .*pooled\.$"):
        hivjax.sensitivity(north / "posterior.nc")
    for part in (joint.regions["North"], some):
        with pytest.raises(hivjax.InputError, match="a part of the joint fit of North, East/West, South"):
            hivjax.sensitivity(part)
        with pytest.raises(hivjax.InputError, match="no evidence of its own"):
            hivjax.compare([part, part])


def test_fits_of_other_regions_or_other_data_are_not_ranked(joint, separate):
    north, middle, south = separate.regions.values()
    with pytest.raises(
        hivjax.InputError, match="fit 1 is a fit of North, East/West, South, and fit 2 of a single area"
    ):
        hivjax.compare([joint, north])
    with pytest.raises(hivjax.InputError, match="fit 2 of North, South, so they cannot be ranked"):
        hivjax.compare([joint, hivjax.combine([north, south])])
    with pytest.raises(hivjax.InputError, match=r"different data in North \(4 and 3 observations"):
        hivjax.compare([joint, added({"North": south, "East/West": middle, "South": north}, 0, {})])


def test_one_region_that_did_not_converge_puts_the_whole_in_doubt(separate):
    data = separate.regions["South"].data.copy()
    data.attrs = data.attrs | {"summary": json.dumps(separate.regions["South"].summary | {"converged": False})}
    failed = added({**separate.regions, "South": separate.regions["South"].with_data(data)}, 0, {})
    assert doubt.admit(separate, allow_unconverged=False) == ""
    with pytest.raises(hivjax.InputError, match=r"did not converge.*--allow-unconverged"):
        hivjax.sensitivity(failed)
    with pytest.warns(ConvergenceWarning, match="in South, the fit did not converge"):
        assert "in South" in doubt.admit(failed, allow_unconverged=True)
    found = hivjax.compare([separate, failed])
    assert not found.converged and found.by_region["caution"].str.contains("fit 2: in South").all()


def test_a_shared_prior_is_reweighted_once_and_the_total_is_summed_draw_by_draw(narrower, tmp_path):
    assert_exact(narrower, 0, POOLED, POOLED, "reweight")
    assert_exact(narrower, 1, Exact(-2.1, 0.25), POOLED, "reweight")
    levels = np.random.default_rng(0).multivariate_normal(POOLED.mean, POOLED.covariance, 200_000)
    prevalence = np.average(expit(levels), axis=1, weights=list(ADULTS.values()))
    expected = prevalence.mean(), *np.quantile(prevalence, [0.025, 0.975])
    assert narrower.alternatives[0].estimates[f"{narrower.whole}: prevalence_2007"] == pytest.approx(expected, rel=0.02)
    assert narrower.alternatives[1].changes == ["usual: normal(mean -2.1, sd 0.25)"]
    write_sensitivity(narrower, tmp_path)
    assert "South: infections_averted_2007" in set(pd.read_csv(tmp_path / "sensitivity.csv")["quantity"])
    assert any("usual" in finding for finding in findings(narrower))


def test_contraction_and_power_scaling_are_of_the_joint_prior(joint, narrower):
    contraction = narrower.contraction["contraction"]
    assert contraction["usual"] == pytest.approx(1 - POOLED.usual_variance / 0.5**2, abs=0.015)
    assert contraction.iloc[1:].tolist() == pytest.approx(1 - np.diag(POOLED.covariance) / (0.5**2 + 0.3**2), abs=0.005)
    level, usual = joint.draws()["level"], joint.draws()["usual"]
    by_hand = {
        "usual": stats.norm.logpdf(usual, -2.2, 0.5),
        "level": stats.norm.logpdf(level, usual[:, None], 0.3).sum(axis=1),
        "likelihood": stats.norm.logpdf(Y, level @ OF_REGION.T, SD).sum(axis=1),
    }
    assert set(narrower.power_scaling) == set(by_hand)
    for name, density in by_hand.items():
        groups = {"posterior": {"usual": usual, "South: level": level[:, 2]}, "log_prior": {"density": density}}
        groups = {k: xr.Dataset({n: (("chain", "draw"), x[None]) for n, x in g.items()}) for k, g in groups.items()}
        for quantity, expected in arviz_stats.psense(xr.DataTree.from_dict(groups)).items():
            assert narrower.power_scaling.loc[quantity, name] == pytest.approx(float(expected), rel=1e-3)
    np.testing.assert_allclose(joint.data["sample_stats"]["lp"][0], sum(by_hand.values()), atol=1e-6)


def test_without_a_policy_the_total_is_a_ratio_of_sums(joint):
    models = {name: result.study.model for name, result in joint.regions.items()}
    found = headlines.of_the_fit(models, joint.regions, "All").draws_of(headlines.values_of(joint.paired))
    prevalence = expit(joint.draws()["level"])
    np.testing.assert_allclose(found["South: prevalence_both_15-49_2004"], prevalence[:, 2], rtol=1e-6)
    expected = np.average(prevalence, axis=1, weights=list(ADULTS.values()))
    np.testing.assert_allclose(found["All: prevalence_both_15-49_2004"], expected, rtol=1e-6)


def test_an_amount_that_might_be_for_each_region_or_for_all_is_refused(joint):
    with pytest.raises(hivjax.InputError, match="adults"):
        hivjax.sensitivity(joint, scenario=POLICY | {"adults": 5e5})
    with pytest.raises(hivjax.InputError, match="programme"):
        hivjax.sensitivity(joint, scenario=POLICY | {"costs": {"programme": 1e6}})


@pytest.mark.slow
def test_a_wider_prior_or_other_sharing_is_fitted_again_and_only_once(joint, tmp_path, monkeypatch):
    others = [pooled(sd=1.5), {"level": normal(-2.2, 0.6, shared=True)}, {"level": normal(-2.2, 0.6)}]
    found = hivjax.sensitivity(joint, others, scenario=POLICY, refits=tmp_path)
    for index, exact in enumerate([Exact(common=1.5), SHARED, SEPARATE], start=1):
        assert_exact(found, index, exact, POOLED, "refit")
    assert "level is shared" in found.alternatives[2].changes and "usual is not shared" in found.alternatives[3].changes
    ranked = hivjax.compare(sorted(tmp_path.iterdir())).table.sort_index()
    assert ranked["elpd_loo"].iloc[1] == pytest.approx(SHARED.elpd.sum(), abs=0.15)
    monkeypatch.delattr(together, "fit_together")
    monkeypatch.delattr(fitting, "_fitted_accurately")
    pd.testing.assert_frame_equal(
        hivjax.sensitivity(joint, others, scenario=POLICY, refits=tmp_path).table(), found.table()
    )


@pytest.mark.slow
def test_a_joint_refit_that_was_stopped_resumes(joint, tmp_path):
    def stop(progress):
        if "simulating trends" in str(progress):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        hivjax.sensitivity(joint, [pooled(sd=1.5)], scenario=POLICY, refits=tmp_path, progress=stop)
    (stopped,) = tmp_path.iterdir()
    with pytest.raises(hivjax.InputError, match="has not finished"):
        hivjax.load_result(stopped)
    found = hivjax.sensitivity(joint, [pooled(sd=1.5)], scenario=POLICY, refits=tmp_path)
    assert_exact(found, 1, Exact(common=1.5), POOLED, "refit")
    assert hivjax.load_result(stopped).converged


@pytest.mark.slow
def test_independent_regions_are_reweighted_together_or_joined(separate):
    found = hivjax.sensitivity(separate, [{"level": normal(-2.0, 0.3)}, pooled()], scenario=POLICY)
    assert_exact(found, 1, Exact(-2.0, common=0, own=0.3), SEPARATE, "reweight")
    assert_exact(found, 2, POOLED, SEPARATE, "refit")


def test_arviz_takes_the_whole_in_memory_and_from_its_file(folder, joint):
    for data in (joint.data, az.from_netcdf(folder / "pooled" / "posterior.nc")):
        table = az.summary(data, kind="stats")
        assert sorted(table.index) == sorted([*(f"level[{name}]" for name in SEEN), "usual"])
        assert [float(table.loc[f"level[{name}]", "mean"]) for name in SEEN] == pytest.approx(POOLED.mean, abs=0.01)
        by_region = arviz_stats.loo(data, pointwise=True).elpd_i.groupby("region").sum()
        np.testing.assert_allclose(by_region.sel(region=list(SEEN)), POOLED.elpd, atol=0.06)
        assert np.isfinite(arviz_stats.psense_summary(data)["prior"]).all()


def test_a_shared_prior_counts_once_among_some_of_a_joint_fits_regions(joint, separate):
    some = {name: joint.regions[name] for name in ("North", "South")}
    assert hivjax.combine(some).data["posterior"]["usual"].dims == ("chain", "draw")
    mixed = hivjax.combine(some | {"East/West": separate.regions["East/West"]}).data
    usual = mixed["posterior"]["usual"]
    assert usual.sel(region="East/West").isnull().all()
    expected = stats.norm.logpdf(usual.sel(region="South"), -2.2, 0.5)
    np.testing.assert_allclose(mixed["log_prior"]["usual"].sum("region"), expected)
    assert np.isfinite(arviz_stats.psense_summary(mixed, var_names="level")["prior"]).all()


def test_a_stored_nation_has_its_regions_densities_added():
    nation = hivjax.load_result(Path(__file__).parents[1] / "stored" / "format-2-nation")
    expected = sum(x.data["sample_stats"]["total_log_likelihood"].to_numpy() for x in nation.paired.values())
    np.testing.assert_allclose(nation.data["sample_stats"]["total_log_likelihood"], expected)
    assert len(az.summary(nation.data, kind="stats")) == 4


VECTORS = """
import math
from hivjax import CompartmentalModel, Parameter

class Parts(CompartmentalModel):
    first_date = 2000
    dimensions = {"part": ["a", "b"]}
    parameters = {name: Parameter(name, 0.1, lowest=-math.inf, dims=("part",)) for name in ("middle", "own")}

    def initial_state(self, p):
        return {"susceptible": 1.0, "infected": (p["own"] ** 2 + p["middle"] ** 2).sum()}

    def counts(self, year, people, p):
        return {**people, "infections": 0.1 * people["infected"], "deaths": 0.1 * people["infected"]}

    def vector_field(self, year, people, p):
        return {name: 0 * count for name, count in people.items()}
"""


def test_the_joint_prior_has_a_shared_vector_once_and_each_regions_own_given_it(folder):
    (folder / "parts.py").write_text(VECTORS)
    priors = {"middle": normal(0, 2, shared=True), "own": normal("middle", 0.5)}
    studies = hivjax.load_regions(folder / "study.toml", model=f"{folder / 'parts.py'}:Parts", priors=priors)
    rng = np.random.default_rng(0)
    middle, own = rng.normal(size=2), rng.normal(size=(3, 2))
    values = {f"middle[{part}]": x for part, x in zip("ab", middle, strict=True)}
    for region, each in zip(("North", "East∕West", "South"), own, strict=True):
        values |= {f"{region}: own[{part}]": x for part, x in zip("ab", each, strict=True)}
    found, _ = log_density(sample_elements, (joint_priors(joined_studies(studies)),), {}, values)
    assert found == pytest.approx(stats.norm.logpdf(middle, 0, 2).sum() + stats.norm.logpdf(own, middle, 0.5).sum())


@pytest.mark.slow
def test_scenarios_are_ranked_in_the_total_and_in_each_region(joint, tmp_path):
    rivals = [{"name": name, "prevention": 0.5, "regions": [name]} for name in ("North", "South")]
    found = hivjax.sensitivity(joint, [], scenario={"start_year": 2005, "horizon": 2, "scenario": rivals})
    table = found.ranking.table.set_index(["region", "scenario"])
    levels = np.random.default_rng(0).multivariate_normal(POOLED.mean, POOLED.covariance, 200_000)
    north, _, south = 2 * 0.1 * 0.5 * expit(levels).T ** 2 * np.array(list(ADULTS.values()))[:, None]
    assert table.loc[found.whole, "mean"].tolist() == pytest.approx([north.mean(), south.mean()], rel=0.02)
    assert table.loc[found.whole, "verdict"].tolist() == ["", "best"]
    assert table.loc["North", "verdict"].tolist() == ["best", ""]
    assert table.loc["East/West", "verdict"].tolist() == ["tied", "tied"]
    write_sensitivity(found, tmp_path)
