"""A study that is made in Python is the study that its files would give, and is stored whole."""

import contextlib
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import hivjax
from hivjax import InputError
from hivjax.priors.sites import draw_parameters, sample_parameters

pytestmark = pytest.mark.xdist_group("from-python")

DATA = Path(__file__).parents[2] / "data" / "south-africa-2014"
EXAMPLES = Path(__file__).parents[2] / "examples"
ADULTS, YEARS = 1e4, np.arange(2001, 2005)


class Level(hivjax.Model):
    """A prevalence that never changes, and infections that are shared among the years."""

    about = hivjax.About(
        ("susceptible", "infected", "infections", "deaths"), 2000, [("both", 15, 49)], dimensions={"year_of": YEARS}
    )
    parameters = {
        "level": hivjax.Parameter("prevalence", 0.2, highest=1),
        "shares": hivjax.Parameter("of all infections", 0.25, lowest=-np.inf, dims=("year_of",)),
    }

    def run(self, values, dates, wanted):
        infected = ADULTS * values["level"] * jnp.ones(len(dates))
        infections = 100 * values["shares"][np.clip(dates.astype(int) - 2001, 0, 3)]
        counts = {"infected": infected, "infections": infections, "deaths": infections}
        return self.select(wanted, dates, susceptible=ADULTS - infected, **counts)


EVERYONE = {"sex": "both", "age_min": 15, "age_max": 49}
SURVEYS = pd.DataFrame({"source": "survey", "year": [2001, 2003], **EVERYONE, "positive": [12, 18], "n": [80, 120]})
CASES = pd.DataFrame({"source": "infections", "year": YEARS, **EVERYONE, "count": [40, 25, 20, 15]})
FRAME = pd.concat([SURVEYS.assign(prevalence=None, design_effect=1), CASES], ignore_index=True)
TERMS = [{"source": "survey", "family": "binomial"}, {"source": "infections", "family": "poisson"}]
PRIORS = {"level": dist.Beta(2, 8), "shares": dist.Dirichlet(np.full(4, 2.0))}


def study_of(prevalence=FRAME, **changes):
    given = {"priors": PRIORS, "terms": TERMS} | changes
    return hivjax.load_study(model=Level, prevalence=prevalence, **given)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    hivjax.fit(study_of(), folder := tmp_path_factory.mktemp("level"), sampler="imis", ess=4000)
    return folder


def test_the_stored_fit_is_the_conjugate_posterior(folder):
    result = hivjax.load_result(folder)
    draws, counts = result.draws(), 2 + CASES["count"].to_numpy()
    assert result.converged and str(result.study.priors["shares[2002]"]) == "dirichlet(concentration 2)"
    assert draws["level"].mean() == pytest.approx(32 / 210, abs=0.002)
    assert draws["shares"].mean(axis=0) == pytest.approx(counts / counts.sum(), abs=0.003)
    exact = stats.beta(2, 8).logpdf(draws["level"][0]) + stats.dirichlet([2] * 4).logpdf(draws["shares"][0])
    assert sum(x[0, 0].sum() for x in result.data["log_prior"].values()) == pytest.approx(exact)


def test_nuts_checks_it_later_and_leaves_its_draws(folder, tmp_path, command):
    before = hivjax.load_result(folder)
    before.save(tmp_path)
    assert "NUTS, a second sampler, agrees" in " ".join(command("cross-check", tmp_path).split())
    after = hivjax.fit(study_of(), tmp_path, ess=4000, reuse=True)
    assert after.summary["cross_check"]["agree"] and after.chains["posterior"]["shares"].shape[2] == 4
    assert after.data["posterior"].equals(before.data["posterior"])
    assert "Converged and cross-checked" in (tmp_path / "report.html").read_text(encoding="utf-8")
    with pytest.raises(InputError, match="checked already"):
        hivjax.cross_check(after)


def test_each_source_has_its_own_predictions_before_the_data_and_after(folder):
    data = hivjax.load_result(folder).by_source(2000)
    assert data["observed_data"]["infections"].to_numpy().tolist() == [40, 25, 20, 15]
    for group, level, cases in (("prior_predictive", 0.2, 25), ("posterior_predictive", 32 / 210, 4200 / 108)):
        assert float(data[group]["survey"].mean()) == pytest.approx(level, abs=0.01)
        assert float(data[group]["infections"][0, :, 0].mean()) == pytest.approx(cases, rel=0.05)


@pytest.mark.parametrize("name", ["prevalence", "art"])
def test_a_frame_is_read_as_its_file_is(name):
    from_file = hivjax.load_study("south-africa")
    frame = pd.read_csv(DATA / f"{name}.csv").set_index("year")
    from_frame = hivjax.load_study("south-africa", **{name: frame}, country="South Africa")
    assert from_frame.observations == from_file.observations
    assert np.array_equal(from_frame.art.fractions, from_file.art.fractions)


@pytest.mark.parametrize(
    ("frame", "said"),
    [
        (FRAME.assign(sex=["both"] * 5 + ["bth"])[1:], r"prevalence \(a data frame\), row 5: sex is 'bth'"),
        (FRAME.assign(sex=["both"] * 5 + ["bth"])[::-1], r"rows counted from 0\), row 0: sex"),
        (FRAME.drop(columns="sex"), r"prevalence \(a data frame\): there is no column 'sex'"),
        (FRAME.assign(year=[2001, 2003.25, *YEARS]), "2001.0 stands among decimal dates"),
        (FRAME[:0], "no rows under the header"),
        (FRAME.to_numpy(), "prevalence is a ndarray"),
    ],
)
def test_a_frames_errors_name_the_row_and_the_column(frame, said):
    with pytest.raises(InputError, match=said):
        study_of(frame)


def test_a_decimal_in_a_frame_is_never_taken_for_thousands():
    frame = pd.concat([SURVEYS.assign(prevalence=None), CASES.assign(count=12.345, se=1.0)], ignore_index=True)
    assert study_of(frame, terms=[{"source": "infections"}]).rows["count"].max() == 12.345


class Mine(dist.Beta):
    pass


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"priors": PRIORS | {"level": Mine(2, 8)}}, "cannot be stored .* not one of NumPyro's own"),
        ({"priors": PRIORS | {"level": dist.Bernoulli(0.5)}}, "not a continuous"),
        ({"priors": PRIORS | {"level": stats.beta(2, 8)}}, "is not a prior"),
        ({"priors": PRIORS | {"level": dist.Weibull(1.0, 2.0)}}, "makes sense only from 0 to 1"),
        ({"priors": PRIORS | {"level": dist.Dirichlet(np.ones(2))}}, "level is one number"),
        ({"priors": PRIORS | {"shares": dist.GaussianRandomWalk(1.0, 3)}}, "of 3 numbers, but shares has 4"),
        ({"priors": PRIORS | {"shares": dist.Normal(np.zeros(3))}}, "lists 3 values"),
        ({"fix": {"shares[2001]": 0.1}}, "Fix all of them, or none"),
        ({"terms": [{"source": "survey", "famly": "binomial"}]}, r"terms\[0\]: 'famly' is not known"),
        ({"terms": [{"source": "survey", "family": print}]}, "must be saved in a file"),
    ],
)
def test_what_cannot_be_fitted_or_stored_is_refused_at_once(changes, said):
    with pytest.raises(InputError, match=said):
        study_of(**changes)


def cut(law, low, high):
    """A SciPy distribution's log density and quantiles, between two bounds."""
    mass = law.cdf(high) - law.cdf(low)
    return lambda x: law.logpdf(x) - np.log(mass), lambda q: law.ppf(law.cdf(low) + q * mass)


def whole(law):
    return law.logpdf, law.ppf


STRETCHED = dist.TransformedDistribution(dist.Beta(2, 3), dist.transforms.AffineTransform(0.2, 0.5))
HALVES = dist.MixtureSameFamily(dist.Categorical(np.full(2, 0.5)), dist.Laplace(np.zeros(2), np.ones(2)))
LAWS = {
    "student_t": (dist.StudentT(3, 1, 2), whole(stats.t(3, 1, 2))),
    "halfcauchy": (dist.HalfCauchy(2), whole(stats.halfcauchy(0, 2))),
    "inverse_gamma": (dist.InverseGamma(3, 2), whole(stats.invgamma(3, scale=2))),
    "exponential": (dist.Exponential(4), whole(stats.expon(scale=0.25))),
    "cut t": (dist.TruncatedDistribution(dist.StudentT(3, 1, 2), low=0), cut(stats.t(3, 1, 2), 0, np.inf)),
    "far t": (dist.TruncatedDistribution(dist.StudentT(3), low=6), cut(stats.t(3), 6, np.inf)),
    "cut gamma": (dist.TruncatedGamma(2, 3, low=0.2, high=1), cut(stats.gamma(2, scale=1 / 3), 0.2, 1)),
    "cut cauchy": (dist.TruncatedCauchy(1, 2, low=0, high=3), cut(stats.cauchy(1, 2), 0, 3)),
    "cut laplace": (dist.TruncatedDistribution(dist.Laplace(1, 2), high=3), cut(stats.laplace(1, 2), -np.inf, 3)),
    "weibull": (dist.Weibull(2, 1.5), whole(stats.weibull_min(1.5, scale=2))),
    "loguniform": (dist.LogUniform(0.1, 10), whole(stats.loguniform(0.1, 10))),
    "stretched": (STRETCHED, whole(stats.beta(2, 3, 0.2, 0.5))),
    "mixture": (HALVES, whole(stats.laplace())),
}


@pytest.mark.parametrize("name", LAWS)
def test_a_distribution_is_the_same_once_it_has_been_text(name):
    given, (log_density, quantile) = LAWS[name]
    priors = study_of(priors={"level": 0.2, "shares": given}, fix={"shares[2001]": quantile(0.5)}).priors
    shares = np.array([0.1, 0.5, 0.9])
    model = numpyro.handlers.substitute(sample_parameters, {"shares": quantile(shares)})
    site = numpyro.handlers.trace(model).get_trace(priors)["shares"]
    assert site["fn"].log_prob(site["value"]) == pytest.approx(log_density(quantile(shares)), rel=1e-6)
    assert priors["shares[2002]"].support == pytest.approx(tuple(quantile(np.array([0, 1]))))
    draws = draw_parameters(priors, np.random.default_rng(0), 1000)["shares"][:, 1:]
    assert (draws.reshape(-1, 1) < quantile(shares)).mean(axis=0) == pytest.approx(shares, abs=0.03)


def test_a_joint_prior_keeps_its_correlations():
    covariance = 0.5 + 0.5 * np.eye(4)
    priors = study_of(priors=PRIORS | {"shares": dist.MultivariateNormal(np.ones(4), covariance)}).priors
    draws = draw_parameters(priors, np.random.default_rng(0), 4000)["shares"]
    assert np.cov(draws.T) == pytest.approx(covariance, abs=0.08)


def test_a_dict_replaces_only_the_priors_that_it_names():
    usual, changed = (
        hivjax.load_study("south-africa", priors=x).priors for x in (None, {"assortativity": dist.Beta(2, 2)})
    )
    assert [name for name in usual if str(usual[name]) != str(changed[name])] == ["assortativity"]


def test_simulate_gives_labelled_arrays():
    found = study_of().simulate({"level": [0.1, 0.3], "shares": [0.1, 0.2, 0.3, 0.4]})
    assert found["prevalence"].sel(sex="both", ages="15-49", year=2002).to_numpy() == pytest.approx([0.1, 0.3])
    assert found["expected"][1].to_numpy() == pytest.approx([0.3, 0.3, 10, 20, 30, 40])
    for values, said in (({"level": 0.1}, "shares must be given"), ({"level": 20}, "only from 0 to 1")):
        with pytest.raises(InputError, match=said):
            study_of().simulate(values)


@pytest.mark.parametrize("name", ["south-africa-forecast", "swaziland", EXAMPLES / "counts" / "study.toml", "arcadia"])
def test_a_studys_rows_read_back_as_themselves(name):
    if name == "arcadia":
        study = hivjax.load_result(Path(__file__).parents[1] / "stored" / "format-2-nation" / "Urban").study
    else:
        study = hivjax.load_study(name)
    again = study.with_rows(study.rows)
    for old, new in ((study.likelihood, again.likelihood), (study.compared, again.compared)):
        assert [row.stratum[:3] for row in old.rows] == [row.stratum[:3] for row in new.rows]
        assert [row.stratum.date for row in old.rows] == pytest.approx([row.stratum.date for row in new.rows], abs=1e-6)
        for figure in ("observed", "link_se") if old.rows else ():
            before, after = (each.by_row(lambda term, key=figure: getattr(term, key)) for each in (old, new))
            np.testing.assert_allclose(after, before, rtol=1e-9)
    assert len(study.with_rows(study.rows[:-1], study.rows[-1:]).observations) == len(study.observations) - 1


def test_simulated_data_keep_their_errors_and_carry_the_bias_that_is_given():
    frame = pd.DataFrame({"source": "anc", "year": np.arange(2001, 2005, 0.01) + 0.003, "sex": "female", "age_min": 15})
    frame = frame.assign(age_max=49, prevalence=0.1, n=900)
    priors = {"level": dist.Beta(2, 8), "shares": 0.25, "anc_bias": dist.Uniform(-1, 1)}
    study = study_of(frame, priors=priors, terms=[])
    made_up = study.simulated({"level": 0.3, "anc_bias": 0.5}, seed=1)
    (real,), (term,) = study.likelihood.terms, made_up.likelihood.terms
    assert term.link_se == pytest.approx(real.link_se, rel=1e-9)
    errors = (term.data - np.log(0.3 / 0.7) - 0.5) / term.link_se
    assert stats.kstest(errors, "norm").pvalue > 0.001
    assert "made up" in made_up.caveats[-1] and study.observations[0].value == 0.1


def test_simulated_counts_are_of_the_values_given_and_need_no_file(tmp_path):
    large = study_of(FRAME.assign(n=FRAME["n"] * 100, positive=FRAME["positive"] * 100))
    with contextlib.chdir(tmp_path), jax.enable_x64(False):
        made_up = large.simulated({"level": 0.4, "shares": [0.1, 0.2, 0.3, 0.4]}, seed=3)
    rows = made_up.rows
    assert rows["positive"].sum() / rows["n"].sum() == pytest.approx(0.4, abs=0.012)
    assert not list(tmp_path.iterdir())


def test_new_rows_are_read_as_the_studys_own_were():
    frame = pd.DataFrame({"source": "survey", "year": YEARS, **EVERYONE, "prevalence": [0.1, 0.2, 0.3, 0.5], "n": 9000})
    study = study_of(frame, terms=[], units="percent", design_effect=5, until=2002)
    for rows in (frame, pd.concat([study.rows, study.held_out_rows])):
        again = study.with_rows(rows)
        assert again.rows["prevalence"].tolist() == pytest.approx([0.001, 0.002, 0.003, 0.005])
        assert set(again.rows["design_effect"]) == {5} and again.held_out_rows.empty


def test_an_edit_that_leaves_a_row_at_odds_with_itself_is_refused():
    rows = (study := study_of()).rows
    with pytest.raises(InputError, match=r"row 0: prevalence is 0\.15, but 24 of 80"):
        study.with_rows(rows.assign(positive=2 * rows["positive"]))


def test_a_country_is_fitted_in_one_call_and_has_no_population_twice(tmp_path):
    south = SURVEYS.assign(positive=[30, 40], region="South")
    given = {"model": Level, "priors": PRIORS | {"shares": 0.25}, "terms": TERMS[:1]}
    given["prevalence"] = pd.concat([SURVEYS.assign(region="North"), south]).assign(prevalence=None, design_effect=1)
    with pytest.raises(InputError, match=r"one \[population\] for 2 regions"):
        hivjax.load_regions(**given, population={"adults": 1e6, "year": 2001})
    with pytest.raises(InputError, match="cannot be sent to workers"):
        hivjax.fit_country(hivjax.load_regions(**given), tmp_path, workers=1)
    nation = hivjax.fit_country(hivjax.load_regions(**given), tmp_path, sampler="imis", ess=1000)
    headline = [x for x in nation.summary["headline"] if x["region"] == nation.summary["whole"]]
    (prevalence,) = (x["mean"] for x in headline if x["measure"] == "prevalence")
    assert nation.converged and (tmp_path / "South" / "posterior.nc").exists()
    assert prevalence == pytest.approx((32 + 72) / 420, abs=0.004)


def test_the_joint_log_density_of_two_regions_is_the_sum_of_their_own():
    regions = {"north": study_of(), "south": study_of(FRAME.assign(positive=FRAME["positive"] * 2))}
    values = {"level": 0.2, "shares": np.array([0.4, 0.3, 0.2, 0.1])}

    def joint():
        shared = sample_parameters(regions["north"].priors)
        for name, study in regions.items():
            with numpyro.handlers.scope(prefix=name):
                study.observe(shared)

    with jax.enable_x64(True):
        found = numpyro.infer.util.log_density(joint, (), {}, values)[0]
    prior = stats.beta.logpdf(0.2, 2, 8) + stats.dirichlet.logpdf(values["shares"], np.full(4, 2.0))
    cases = stats.poisson.logpmf(CASES["count"], 100 * values["shares"]).sum()
    surveys = [stats.binom.logpmf(times * SURVEYS["positive"], SURVEYS["n"], 0.2).sum() for times in (1, 2)]
    assert found == pytest.approx(prior + sum(surveys) + 2 * cases)
