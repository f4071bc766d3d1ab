"""Comparing, averaging and ranking, on models whose log odds of prevalence have a Normal posterior."""

import functools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from districts import made_up, with_summary
from scipy import optimize, stats
from scipy.special import expit

import hivjax
from hivjax.analyses.average_result import write_average
from hivjax.calibration.trends import observed_groups
from hivjax.results.layout import of_draws
from hivjax.results.nation.estimates import added
from imisjax import ConvergenceWarning

pytestmark = pytest.mark.xdist_group("averaging")

SD, SPREAD, COUNT = 0.2, 0.03, 2400  # of each survey's log odds; of the priors; and the number of draws
NOISE = SD * 1.3 * stats.norm.ppf((np.arange(24) + 0.5) / 24)
SEEN = -2 + NOISE[np.arange(24) * 11 % 24]  # in an order that has no runs
PRIORS = {"low": -2.16, "high": -1.88}
ADULTS = (("both", 15, 49),)


def surveys(seen=SEEN):
    x, ages = expit(seen), {"sex": "both", "age_min": 15, "age_max": 49}
    years = 2001.25 + np.arange(len(x)) / 2
    return pd.DataFrame({"source": "survey", "year": years, **ages, "prevalence": x, "se": SD * x * (1 - x)})


def prior(mean, sd=SPREAD):
    return {"level": {"distribution": "normal", "mean": mean, "sd": sd}}


def posterior(mean, seen=SEEN, sd=SPREAD):
    precision = sd**-2 + len(seen) / SD**2
    return stats.norm((mean / sd**2 + seen.sum() / SD**2) / precision, precision**-0.5)


def log_evidence(mean, seen=SEEN):
    return stats.multivariate_normal.logpdf(seen, np.full(len(seen), mean), SPREAD**2 + SD**2 * np.eye(len(seen)))


def exact_weight(method):
    """That of the fit `low`."""
    if method == "evidence":
        return expit(log_evidence(PRIORS["low"]) - log_evidence(PRIORS["high"]))
    rests = [[posterior(mean, np.delete(SEEN, i)) for i in range(len(SEEN))] for mean in PRIORS.values()]
    low, high = (
        np.array([stats.norm.pdf(y, x.mean(), np.hypot(x.std(), SD)) for y, x in zip(SEEN, each, strict=True)])
        for each in rests
    )
    return optimize.brentq(lambda w: ((low - high) / (w * low + (1 - w) * high)).sum(), 0, 1)


def exact_mixture(weight, of):
    """The mean and the 95% interval of an increasing function of prevalence."""
    low, high = map(posterior, PRIORS.values())
    ends = [
        optimize.brentq(lambda x, p=p: weight * low.cdf(x) + (1 - weight) * high.cdf(x) - p, -3, -1)
        for p in (0.025, 0.975)
    ]
    scores = stats.norm.ppf((np.arange(1000) + 0.5) / 1000)
    means = [of(expit(x.mean() + x.std() * scores)).mean() for x in (low, high)]
    return [weight * means[0] + (1 - weight) * means[1], *of(expit(ends))]


GROWING = """
import jax
import numpy as np
import hivjax

class Growing(hivjax.Model):
    about = hivjax.About(("susceptible", "infected", "tests"), 2000, {groups}, **{about})
    parameters = {{"level": hivjax.Parameter("the log odds of having HIV", -2, lowest=-np.inf)}}

    def run(self, values, dates, wanted):
        size = {people} * (1 + (dates[:, None] - 2000) / 10) * np.ones(len(self.about.groups))
        ill = size * jax.nn.sigmoid(values["level"])
        return self.select(wanted, dates, susceptible=size - ill, infected=ill, tests={tests} * ill)
"""


@pytest.fixture(scope="module")
def growing(tmp_path_factory):
    @functools.cache
    def model(groups=ADULTS, people=1000, tests=1, **about):
        """A model with this many people in each group in 2000, who grow by a tenth of that each year."""
        path = tmp_path_factory.mktemp("model") / "growing.py"
        path.write_text(GROWING.format(groups=groups, people=people, tests=tests, about=about))
        return f"{path}:Growing"

    return model


def exactly_fitted(mean, model, seen=SEEN, count=COUNT, sd=SPREAD, **changes):
    """A result whose draws are the quantiles of the exact posterior, in a random order."""
    study = hivjax.load_study(model=model, prevalence=surveys(seen), priors=prior(mean, sd), **changes)
    level = posterior(mean, seen, sd).ppf((np.random.default_rng(0).permutation(count) + 0.5) / count)
    imis = {"log_evidence": log_evidence(mean, seen), "log_evidence_se": 0.01, "pareto_k": 0.1, "ess": 1e6}
    found = made_up(study, {"level": level}, imis=imis)
    fitted = xr.Dataset(of_draws("observation", value=expit(level)[:, None] * np.ones(len(seen))))
    for name, group in (observed_groups(study) | {"fitted": fitted}).items():
        found.data[name] = group
    return found


@pytest.fixture(scope="module")
def fits(growing):
    return {name: exactly_fitted(mean, growing()) for name, mean in PRIORS.items()}


def figures(table, **where):
    rows = table[(table[list(where)] == pd.Series(where)).all(axis=1)]
    (found,) = rows[["mean", "lower", "upper"]].to_numpy()
    return found


def test_compare_gives_the_exact_weights(fits):
    found = hivjax.compare(fits)
    assert 0.2 < exact_weight("stacking") < 0.8 and abs(exact_weight("stacking") - exact_weight("evidence")) > 0.05
    assert found.table["weight"]["low"] == pytest.approx(exact_weight("stacking"), abs=0.005)
    assert found.table["evidence_weight"]["low"] == pytest.approx(exact_weight("evidence"))
    assert not found.notes and not found.table["weight_caution"].any()


@pytest.mark.parametrize("method", ["stacking", pytest.param("evidence", marks=pytest.mark.slow)])
def test_an_average_is_the_mixture_of_the_posteriors(fits, method):
    table = hivjax.average(fits, method, draws=COUNT).estimates
    for measure, size in (("prevalence", 1), ("plhiv", 2050), ("tests", 2050)):
        expected = exact_mixture(exact_weight(method), lambda x, size=size: size * x)
        assert figures(table, fit="average", measure=measure, year=2010) == pytest.approx(expected, rel=1e-3)
    own = expit(posterior(PRIORS["low"]).ppf([0.025, 0.975]))
    assert figures(table, fit="low", measure="prevalence", year=2010)[1:] == pytest.approx(own, rel=1e-3)
    assert not table["caution"].any()


def test_only_like_figures_are_mixed(fits, growing):
    """The other model has older people too, counts at the year's end, and means something else by `tests`."""
    other = growing((*ADULTS, ("both", 50, None)), tests=7, year_end=1.0)
    found = hivjax.average(fits | {"high": exactly_fitted(PRIORS["high"], other)}, "evidence", draws=COUNT)
    expected = exact_mixture(exact_weight("evidence"), lambda x: 2050 * x)
    assert figures(found.estimates, fit="average", measure="plhiv", year=2010) == pytest.approx(expected, rel=1e-3)
    assert set(found.estimates["age_max"]) == {49} and "tests" not in set(found.estimates["measure"])
    assert all(words in " ".join(found.notes) for words in ("at mid-year", "out tests", "out ages 15+, 50+"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "other, words", [({"people": 1, "in_people": False}, "leaves out plhiv"), ({"people": 9000}, "populations in 2012")]
)
def test_people_are_not_mixed_with_proportions_or_with_another_population(fits, growing, other, words):
    found = hivjax.average(fits | {"high": exactly_fitted(PRIORS["high"], growing(**other))}, draws=24)
    assert set(found.estimates["measure"]) == {"prevalence"} and words in " ".join(found.notes)


@pytest.mark.parametrize(
    "changes, words",
    [
        pytest.param({"seen": SEEN[:12]}, r"too few points \(12", marks=pytest.mark.slow),
        pytest.param({"count": 300}, "too few draws in low, high", marks=pytest.mark.slow),
        ({"seen": np.sort(SEEN)}, "correlated in time in"),
        pytest.param({"seen": np.append(SEEN - 4, 0.0), "sd": 1.0}, "Pareto k̂ is too high", marks=pytest.mark.slow),
    ],
)
def test_weights_that_cannot_be_trusted_are_refused(growing, changes, words):
    doubtful = {name: exactly_fitted(mean, growing(), **changes) for name, mean in PRIORS.items()}
    with pytest.raises(hivjax.InputError, match=f"{words}.*--allow-doubtful-weights"):
        hivjax.average(doubtful)


def test_an_evidence_with_a_large_error_is_refused(fits):
    rough = with_summary(fits["low"], imis=fits["low"].summary["imis"] | {"log_evidence_se": 1.0})
    with pytest.raises(hivjax.InputError, match=r"Monte Carlo error.*use --weights stacking"):
        hivjax.average(fits | {"low": rough}, "evidence")


def test_if_the_user_insists_every_output_is_marked(fits, tmp_path):
    failed = fits | {"low": with_summary(fits["low"], converged=False)}
    with pytest.raises(hivjax.InputError, match="--allow-unconverged"):
        hivjax.average(failed, allow_doubtful_weights=True)
    with pytest.warns(ConvergenceWarning):
        found = hivjax.average(failed, allow_unconverged=True, draws=24)
    write_average(found, tmp_path)
    for name in ("average.csv", "average-weights.csv"):
        assert pd.read_csv(tmp_path / name)["caution"].str.contains("did not converge.*cannot be trusted").all()
    assert "Do not use these results" in (tmp_path / "average.html").read_text(encoding="utf-8")


def test_a_fit_with_too_few_draws_for_loo_is_still_ranked_by_its_evidence(fits, growing):
    few = fits | {"low": exactly_fitted(PRIORS["low"], growing(), count=20)}
    found = hivjax.compare(few)
    assert found.table["weight"].isna().all() and "needs at least 25 draws" in found.page().html()
    assert found.table["evidence_weight"]["low"] == pytest.approx(exact_weight("evidence"))
    with pytest.raises(hivjax.InputError, match=r"no weights by stacking.*too few draws in low"):
        hivjax.average(few, allow_doubtful_weights=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["format-1", "format-2", "format-2-nation"])
def test_stored_fits_are_compared_and_averaged(name, command, monkeypatch, tmp_path):
    monkeypatch.setenv("HIVJAX_RUN_STORED_CODE", "1")
    folder = Path(__file__).parents[1] / "stored" / name
    both = folder, f"{folder}/"
    assert "too few draws" in command("compare", *both)
    command("average", *both, "--weights", "evidence", "--allow-unconverged", "--out", tmp_path)
    table = pd.read_csv(tmp_path / "average.csv")
    mixed, own = (table[table["fit"] == fit]["mean"].to_numpy() for fit in ("average", str(folder)))
    assert len(own) and mixed == pytest.approx(own)


STEADY = """
import math
import jax
from hivjax import CompartmentalModel, Parameter

class Steady(CompartmentalModel):
    first_date = {first_date}
    groups = [("both", 15, 49), *{older}]
    parameters = {{"level": Parameter("the log odds of having HIV", -2, lowest=-math.inf)}}
    interventions = {{
        "share": Parameter("{share}", 0.5, highest=1),
        "number": Parameter("infections prevented a year, per adult", 0.001, highest=0.005),
    }}

    def initial_state(self, p):
        each = jax.numpy.ones(len(self.groups))
        return {{"susceptible": each * jax.nn.sigmoid(-p["level"]), "infected": each * jax.nn.sigmoid(p["level"])}}

    def counts(self, year, people, p):
        flow = {rate} * people["infected"] * (1 - p["share"]) - p["number"]
        return {{**people, "infections": flow, "deaths": flow}}

    def vector_field(self, year, people, p):
        return {{name: 0 * count for name, count in people.items()}}
"""
WHEN = {"start_year": 2015, "horizon": 2}


@pytest.fixture(scope="module")
def steady(tmp_path_factory):
    @functools.cache
    def model(rate=0.1, first_date=2000, share="share of infections prevented", older=()):
        path = tmp_path_factory.mktemp("model") / "steady.py"
        path.write_text(STEADY.format(rate=rate, first_date=first_date, share=share, older=older))
        return f"{path}:Steady"

    return model


def of_models(low, high, **changes):
    models = {"low": low, "high": high}
    return {name: exactly_fitted(mean, models[name], **changes) for name, mean in PRIORS.items()}


@pytest.mark.slow
def test_projections_of_two_structures_are_mixed_draw_by_draw(steady, tmp_path):
    """Infections are twice as frequent in the second model, so the first holds the whole of the lower tail."""
    policy = WHEN | {"share": 0.5, "costs": {"programme": 1e5}, "adults": 1e5}
    found = hivjax.average(of_models(steady(), steady(0.2, 1999)), "evidence", scenarios=policy, draws=COUNT)
    weight, (low, high) = exact_weight("evidence"), map(posterior, PRIORS.values())
    mean = weight * low.expect(expit) + (1 - weight) * 2 * high.expect(expit)
    expected = np.array([mean, expit(low.ppf(0.025 / weight)), 2 * expit(high.isf(0.025 / (1 - weight)))])
    averted = figures(found.projection, fit="average", quantity="infections_averted", year=2017)
    assert averted == pytest.approx(1e5 * 2 * 0.1 * 0.5 * expected, rel=2e-3)
    assert found.projection["year"].min() == 2001
    assert set(found.projection.query("quantity == 'cost_per_infection_averted'")["year"]) == {2016, 2017}
    write_average(found, tmp_path)
    assert len(pd.read_csv(tmp_path / "average-projection.csv")) == len(found.projection)


@pytest.mark.slow
def test_a_scenario_must_mean_the_same_in_every_model(steady, growing):
    reworded = of_models(steady(), steady(0.2, share="share of people on PrEP"))
    with pytest.raises(hivjax.InputError, match="share is 'share of infections prevented' and 'share of people on"):
        hivjax.average(reworded, scenarios=WHEN | {"share": 0.5})
    assert hivjax.average(reworded, scenarios=WHEN | {"number": 0.001}, draws=24).scenarios  # the other lever is alike
    with pytest.raises(hivjax.InputError, match="For high: "):
        hivjax.average(of_models(steady(), growing()), scenarios=WHEN | {"share": 0.5})
    sized = exactly_fitted(PRIORS["high"], steady(), population={"adults": 5e6, "year": 2000})
    with pytest.raises(hivjax.InputError, match="only one of them scales its counts"):
        hivjax.average(reworded | {"high": sized}, scenarios=WHEN | {"share": 0.5})


@pytest.mark.slow
def test_counts_of_other_ages_are_not_mixed(steady):
    unlike = of_models(steady(), steady(older=(("both", 50, None),)))
    found = hivjax.average(unlike, scenarios=WHEN | {"share": 0.5}, draws=24)
    assert {"prevalence", "incidence_reduction"} <= set(found.quantities)
    assert not {"infections", "infections_averted", "share_of_infections_averted"} & set(found.quantities)


@pytest.mark.slow
def test_a_total_is_summed_within_each_fit_and_then_mixed(steady, tmp_path):
    """The South is all but certain, and the same in both fits."""
    sizes = {"North": 1e5, "South": 3e5}

    def region(name, mean, sd):
        return exactly_fitted(mean, steady(), sd=sd, population={"adults": sizes[name], "year": 2000})

    south = region("South", -2.0, 1e-6)
    wholes = {x: added({"North": region("North", mean, SPREAD), "South": south}, 0, {}) for x, mean in PRIORS.items()}
    found = hivjax.average(wholes, "evidence", scenarios=WHEN | {"share": 0.5}, draws=COUNT)
    whole = wholes["low"].summary["whole"]
    expected = np.array(exact_mixture(exact_weight("evidence"), lambda x: 1e5 * x + 3e5 * expit(-2)))
    prevalence = figures(found.estimates, fit="average", region=whole, measure="prevalence", year=2010)
    assert prevalence == pytest.approx(expected / 4e5, rel=1e-3)
    averted = figures(found.projection, fit="average", region=whole, quantity="infections_averted", year=2017)
    assert averted == pytest.approx(2 * 0.1 * 0.5 * expected, rel=1e-3)
    write_average(found, tmp_path)


RIVALS = [{"name": "Share", "share": 0.2}, {"name": "Number", "number": 0.00235}]
EQUAL_AT = np.log(0.1175 / 0.8825)  # the log odds at which those two prevent as many infections


@pytest.mark.slow
def test_the_best_scenario_changes_with_the_priors_as_the_closed_form_says(steady, command, tmp_path):
    study = hivjax.load_study(model=steady(), prevalence=surveys(), priors=prior(-2.0, 0.1))
    fit = hivjax.fit(study, tmp_path, sampler="imis", ess=4000)
    others, policies = [prior(-2.04), prior(-2.3, 0.11)], WHEN | {"adults": 1e5, "scenario": RIVALS}
    found = hivjax.sensitivity(fit, others, scenario=policies)
    assert [each.method for each in found.alternatives[1:]] == ["reweight", "refit"]
    exact = [posterior(-2.0, sd=0.1), posterior(-2.04), posterior(-2.3, sd=0.11)]
    share = found.ranking.table.query("scenario == 'Share'")
    assert share["chance_best"].tolist() == pytest.approx([x.sf(EQUAL_AT) for x in exact], abs=0.025)
    assert share["mean"].tolist() == pytest.approx([1e5 * 2 * 0.02 * x.expect(expit) for x in exact], rel=0.005)
    assert share["verdict"].tolist() == ["best", "", ""] and found.ranking.changes
    alone = hivjax.sensitivity(fit, [], scenario=WHEN | {"adults": 1e5, "share": 0.2})
    name = "infections_averted_2017"
    assert alone.ranking is None
    assert alone.alternatives[0].estimates[name] == found.alternatives[0].estimates[f"Share: {name}"]

    for changes, rank_by, words in [
        ({}, "deaths_avoided", "Did you mean 'deaths_averted'"),
        ({}, "net_benefit", "Give prices and a willingness_to_pay"),
        ({"costs": {"programme": 1}}, "cost_per_infection_averted", "need not be the best buy"),
        ({"scenario": [RIVALS[0], RIVALS[1] | {"horizon": 3}]}, None, "differ in start_year or horizon"),
        ({"scenario": [RIVALS[0], RIVALS[1] | {"adults": 2e5}]}, None, "even without their policies"),
        ({"scenario": RIVALS[:1]}, "deaths_averted", "only one scenario"),
    ]:
        with pytest.raises(hivjax.InputError, match=words):
            hivjax.sensitivity(fit, [], scenario=policies | changes, rank_by=rank_by)

    (tmp_path / "dear.toml").write_text(
        "start_year = 2015\nhorizon = 2\nadults = 1e5\n[costs]\nwillingness_to_pay = 1000\nper = 'infection'\n"
        "discount_rate = 0\nprogramme = 3e5\n[[scenario]]\nname = '<Share>'\nshare = 0.2\n"
        "[[scenario]]\nname = 'Number'\nnumber = 0.00235"
    )
    assert "'No change' is best" in command("sensitivity", tmp_path, "--scenario", tmp_path / "dear.toml")
    table = pd.read_csv(tmp_path / "sensitivity" / "ranking.csv").set_index("scenario")
    assert table["mean"]["Number"] == pytest.approx(2 * (235 * 1000 - 3e5) / 1e6)
    assert "<Share>" not in (tmp_path / "sensitivity" / "sensitivity.html").read_text(encoding="utf-8")
