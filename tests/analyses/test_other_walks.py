"""A wider and a narrower walk: the priors that stand for them, and a country's estimates under them."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logit

import hivjax
from hivjax.analyses.prior_sensitivity import _with_other_walks

MODEL = """
import math
import jax
import jax.numpy as jnp
import numpy as np
import hivjax

def effects(years, count):
    return np.clip((np.array(years)[:, None] - 2000) / 5 - np.arange(count), 0, 1)

class Drift(hivjax.Model):
    about = hivjax.About(
        ("susceptible", "infected", "infections", "deaths"), 2000, [("both", 15, 49), ("both", 50, None)],
        dimensions={"knot": [1, 2]}, open_ended={"walk": 2}, walk=hivjax.Walk("walk", 2001, effects),
    )
    parameters = {
        "start": hivjax.Parameter("the log odds of having HIV in 2000", -2, lowest=-math.inf),
        "walk": hivjax.Parameter("their change in each five years", 0, lowest=-math.inf, dims=("knot",)),
    }

    def __init__(self, given=None):
        super().__init__(given)
        if max((row.stratum.date for row in self.given.observed), default=2010) < 2006:
            self.about = self.about._replace(dimensions={"knot": [1]})

    def run(self, values, dates, wanted):
        odds = values["start"] + jnp.dot(effects(dates - 0.5, len(values["walk"])), values["walk"])
        infected = 1000 * jax.nn.sigmoid(odds)[:, None] * np.ones(2)
        events = {"infections": infected / 10, "deaths": infected / 20}
        return self.select(wanted, dates, susceptible=1000 - infected, infected=infected, **events)
"""
SEEN = [("North", 2005, 0.10), ("North", 2010, 0.14), ("South", 2005, 0.15)]
SD, WALK_SD, ADULTS = 0.4, 0.25, {"North": 1e5, "South": 3e5}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("drift")
    rows = [f"survey,{year}.5,both,15,49,{x},{SD * x * (1 - x)},{region}" for region, year, x in SEEN]
    (folder / "surveys.csv").write_text("\n".join(["source,year,sex,age_min,age_max,prevalence,se,region", *rows]))
    (folder / "drift.py").write_text(MODEL)
    (folder / "priors.toml").write_text(
        'start = { distribution = "normal", mean = -2, sd = 0.1, shared = true }\n'
        f'walk = {{ distribution = "normal", mean = 0, sd = {WALK_SD} }}'
    )
    lines = ['model = "drift.py:Drift"', 'priors = "priors.toml"', 'data.prevalence = "surveys.csv"']
    lines += [f"[region.{name}]\npopulation = {{ adults = {x}, year = 2001 }}" for name, x in ADULTS.items()]
    (folder / "study.toml").write_text("\n".join(lines))
    return folder / "study.toml"


def table(distribution, **settings):
    return {"distribution": distribution, **settings}


@pytest.mark.parametrize(
    ("priors", "name", "wider"),
    [
        ({"walk": table("normal", mean=0.1, sd=[0.1, 0.3])}, "walk[2]", stats.norm(0.1, 0.6)),
        ({"walk": table("normal", mean=0, sd=0.1, high=0)}, "walk[1]", stats.truncnorm(-np.inf, 0, 0, 0.2)),
        ({"walk": table("student_t", df=3, location=0, scale=0.1)}, "walk[1]", stats.t(3, 0, 0.2)),
        ({"walk": table("uniform", low=-0.1, high=0.3)}, "walk[1]", stats.uniform(-0.3, 0.8)),
        ({"spread": table("halfnormal", sd=0.1)}, "spread", stats.halfnorm(0, 0.2)),
        ({"spread": table("lognormal", log_mean=0, log_sd=0.5)}, "spread", stats.lognorm(0.5, scale=2)),
        ({"spread": table("gamma", shape=3, rate=10)}, "spread", stats.gamma(3, scale=0.2)),
    ],
)
def test_the_wider_walk_has_twice_the_spread_of_the_fits_own(study, priors, name, wider):
    own = hivjax.load_study(study, region="North", priors={"walk": table("normal", mean=0, sd="spread")} | priors)
    others, notes = _with_other_walks({"": own})
    found, quantiles = others["wider walk"][""].priors, wider.ppf([0.1, 0.5, 0.9])
    np.testing.assert_allclose(found[name].distribution().log_prob(quantiles), wider.logpdf(quantiles), rtol=1e-6)
    assert not notes and found["start"] == own.priors["start"]


def test_a_fixed_slope_stays_fixed_and_a_fixed_walk_has_no_other(study):
    others, _ = _with_other_walks({"": hivjax.load_study("arcadia", fix={"walk[2]": 0.01})})
    priors = others["narrower walk"][""].priors
    assert [str(priors[f"walk[{x}]"]) for x in (2, 3)] == ["fixed at 0.01", "normal(mean 0, sd 0.03)"]
    others, (note,) = _with_other_walks({"": hivjax.load_study(study, region="North", fix={"walk": 0})})
    assert not others and "the walk is fixed" in note


@pytest.mark.parametrize(("name", "sd"), [("epp-asm-wide-walk", 0.2), ("epp-asm-narrow-walk", 0.02)])
def test_the_bundled_walks_change_nothing_else(name, sd):
    usual, other = (hivjax.load_study("arcadia", priors=x).priors for x in ("epp-asm", name))
    assert {key: x.settings["sd"] for key, x in other.items() if x != usual[key]} == {
        f"walk[{x}]": sd for x in (1, 2, 3)
    }


def exactly(walk_sd):
    """Draws of each region's prevalence in 2010, and the log evidence. No datum bears on South's second slope."""
    design, seen = np.array([[1, 1, 0, 0, 0], [1, 1, 1, 0, 0], [1, 0, 0, 1, 0]]), logit([x for *_, x in SEEN]) + 2
    prior = np.diag([0.1, *[walk_sd] * 4]) ** 2
    of_data = design @ prior @ design.T + SD**2 * np.eye(3)
    gain = prior @ design.T @ np.linalg.inv(of_data)
    draws = np.random.default_rng(0).multivariate_normal(gain @ seen, prior - gain @ design @ prior, 400_000)
    prevalence = expit(draws @ np.array([[1, 1, 1, 0, 0], [1, 0, 0, 1, 1]]).T - 2)
    return prevalence, stats.multivariate_normal.logpdf(seen, cov=of_data)


@pytest.mark.slow
def test_a_country_has_its_estimates_under_both_walks_with_later_slopes_from_each(study, command, tmp_path):
    out = tmp_path / "fit"
    hivjax.fit_country(study, out, sampler="imis", ess=10_000)
    marked = json.loads((out / "summary.json").read_text())["rests_on_prior"]
    assert marked["regions"] == {name: [*range(2001, 2011)] for name in ADULTS}
    assert "hatched years" in (out / "report.html").read_text(encoding="utf-8")

    printed = " ".join(command("sensitivity", out, "--workers", 2).split())
    assert "wider walk: fitted again" in printed and "narrower walk: reweighted the fit" in printed
    found = pd.read_csv(out / "sensitivity" / "sensitivity.csv").set_index(["priors", "quantity"])
    by_year = pd.read_csv(out / "sensitivity" / "by-year.csv").query("measure == 'prevalence' and region == 'South'")
    whole, adults = hivjax.load_result(out).summary["whole"], np.array([*ADULTS.values()])
    for name, factor in {"original": 1, "wider walk": 2, "narrower walk": 0.5}.items():
        prevalence, log_evidence = exactly(factor * WALK_SD)
        expected = {
            "South: prevalence_both_15-49_2010": prevalence[:, 1],
            f"{whole}: prevalence_both_15-49_2010": prevalence @ adults / adults.sum(),
            f"{whole}: incidence_both_15-49_2010": prevalence @ adults / 10 / ((1 - prevalence) @ adults),
            f"{whole}: hiv_deaths_both_15+_2010": prevalence @ adults / 20,
        }
        for quantity, draws in expected.items():
            figures = found.loc[(name, quantity), ["mean", "lower", "upper"]].tolist()
            assert figures == pytest.approx([draws.mean(), *np.quantile(draws, [0.025, 0.975])], rel=0.05)
        factor = found.loc[(name, "log_bayes_factor"), "mean"]
        assert factor == pytest.approx(log_evidence - exactly(WALK_SD)[1], abs=0.06)
        curve = by_year[by_year["priors"] == name].set_index("year")["mean"]
        assert curve[2000] == pytest.approx(expit(-2), rel=0.02)
        assert curve[2010] == pytest.approx(prevalence[:, 1].mean(), rel=0.02)
    assert (out / "sensitivity" / "by-year.png").exists()
    assert "wider walk" not in command("sensitivity", out, "--priors", "none")
