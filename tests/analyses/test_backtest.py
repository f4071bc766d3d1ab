"""Back-tests. The posteriors are known ones, so that each forecast and each score has a closed form."""

import json

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from closed_forms import ADULTS, in_groups, register
from districts import made_up
from scipy import stats
from scipy.special import expit, logit, ndtr, ndtri

import hivjax
from hivjax import wording
from hivjax.analyses.backtests import forecasts, scores
from hivjax.analyses.backtests.last_value import LastValue
from hivjax.analyses.backtests.scoring import score
from hivjax.batch import backtests
from hivjax.likelihood.whole import Likelihood
from hivjax.models import COUNTRY_FILES
from hivjax.models.epp_asm.terms import Cells, ProbitSites
from hivjax.studies import held_out
from hivjax.surveillance import Observation, Stratum

pytestmark = pytest.mark.xdist_group("backtest")

EVEN = (np.arange(4000) + 0.5) / 4000
LEVEL = in_groups(("both", 15, 49))
YOUNG = {"sex": "both", "age_min": 15, "age_max": 49}


def cut_at(study, year):
    return backtests.cuts_of(lambda until: backtests._until(study, until), year)[year]


def scored(study, year, draws, **summary):
    """The table of rows, and the notes, if the fit up to that year had these draws."""
    cuts = cut_at(study, year)
    found = score(cuts, {"": made_up(cuts[""].study, draws, warnings=[], **summary)}, seed=0)
    return found.rows, found.notes


def crps_by_its_definition(cdf, grid, observed):
    """The integral of the squared distance between a distribution function and the observation's step."""
    return ((cdf(grid) - (grid >= observed)) ** 2).sum() * (grid[1] - grid[0])


def observation(source, year, value, site="", measure="prevalence", **errors):
    return Observation(source, Stratum("both", 15, 49, year, measure), value, site=site, **errors)


@pytest.mark.parametrize("observed", [-7.0, -2.5, 0.4])
def test_the_scores_of_a_normal_forecast(observed):
    mean, sd = -3.0, 2.0
    z, found = (observed - mean) / sd, scores.scored(observed, stats.norm.ppf(EVEN, mean, sd), 0.0)
    exact = sd * (z * (2 * ndtr(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    assert found.crps == pytest.approx(exact, rel=1e-3)
    assert (found.lower, found.upper) == pytest.approx(stats.norm.interval(0.95, mean, sd), abs=0.01)
    assert found.inside == (abs(z) < 1.96)
    log_score, ess = scores.log_mean(stats.norm.logpdf(observed, stats.norm.ppf(EVEN, mean, 1.0), 3**0.5))
    assert log_score == pytest.approx(stats.norm.logpdf(observed, mean, sd), abs=1e-3) and 1000 < ess < 4000


def test_a_forecast_of_one_number_has_its_miss_as_its_crps():
    assert [scores.crps(y, np.full(9, 3.0)) for y in (1.0, 3.0, 7.0)] == pytest.approx([2, 0, 4])


def test_sites_have_what_their_earlier_years_show_and_a_new_source_has_its_prior():
    rows = [("anc", "A", 2001, 0.30), ("anc", "A", 2002, 0.26), ("anc", "B", 2002, 0.12), ("anc", "A", 2005, 0.33)]
    rows += [("anc", "C", 2005, 0.15), ("anc_routine", "A", 2007, 0.25), ("anc", "B", 2005, 0.60)]
    frame = pd.DataFrame(rows, columns=["source", "site", "year", "prevalence"]).assign(**YOUNG | {"sex": "female"})
    y = ndtri(frame["prevalence"].to_numpy())
    term = {"source": ["anc", "anc_routine"], "link": "probit", "bias": "gap", "offset": {"anc_routine": "routine"}}
    study = hivjax.load_study(
        model=LEVEL,
        prevalence=frame.assign(se=0.1 * stats.norm.pdf(y)),  # 0.1 on the probit scale
        terms=[term | {"site_sd": 0.3, "extra_variance": 0.02}],
        priors={"level": dist.Uniform(0, 1), "gap": dist.Normal(0, 1), "routine": dist.Normal(0.1, 0.2)},
    )
    # The level is known, so the rows are jointly Normal: condition the later ones on the first three.
    is_routine, site = (frame["source"] == "anc_routine").to_numpy(), frame["site"].to_numpy(str)
    mean = ndtri(0.2) + 0.1 * is_routine
    covariance = 1 + 0.09 * (site == site[:, None]) + np.diag(0.03 + 0.04 * is_routine)
    gain = np.linalg.solve(covariance[:3, :3], np.column_stack([covariance[:3, 3:], np.ones(3)])).T
    *shift, gap = gain @ (y - mean)[:3]
    sd = np.sqrt(np.diag(covariance[3:, 3:] - gain[:4] @ covariance[:3, 3:]))
    draws = {"level": np.full(4000, 0.2), "gap": stats.norm.ppf(EVEN, gap, (1 - gain[4].sum()) ** 0.5)}

    found, notes = scored(study, 2003, draws)
    found, law = found.sort_index(), stats.norm(mean[3:] + shift, sd)
    assert list(found["site"]) == ["A", "C", "B", "A"]
    found = found.iloc[[0, 1, 3, 2]]
    np.testing.assert_allclose(ndtri(found[["lower", "upper"]].T), law.interval(0.95), atol=0.04)
    exact = law.logpdf(y[3:]) - stats.norm.logpdf(y[3:])
    np.testing.assert_allclose(found["log_score"][:3], exact[:3], atol=0.03)
    grid = np.linspace(0, 1, 20001)[1:-1]
    for row, centre, spread in zip(found.itertuples(), law.mean(), sd, strict=True):
        cdf = stats.norm(centre, spread).cdf
        assert row.crps == pytest.approx(crps_by_its_definition(lambda x: cdf(ndtri(x)), grid, row.observed), rel=0.06)  # noqa: B023
    assert list(found["inside"]) == [1, 1, 1, 0] and list(found["years_ahead"]) == [2, 2, 4, 2]
    np.testing.assert_equal(found["last_value"].to_numpy(), [0.26, np.nan, np.nan, 0.12])
    assert notes == ["cut at 2003: these are drawn from their priors, since no earlier row tells of them: routine"]


def test_poisson_counts_with_a_gamma_posterior_are_negative_binomial():
    frame = pd.DataFrame({"source": "diagnoses", "year": [2004, 2014], "count": [6, 12], **ADULTS})
    shape, rate, rise = 2 + 6, 0.02 + 1.45, 2.45
    draws = {"first": stats.gamma.ppf(EVEN, shape, scale=1 / rate), "late": np.full(4000, 0.3)}
    rows, _ = scored(register(frame), 2010, draws, converged=False)
    (found,), law = rows.itertuples(), stats.nbinom(shape, rate / (rate + rise))
    assert found.log_score == pytest.approx(law.logpmf(12), abs=1e-3)
    assert found.crps == pytest.approx(crps_by_its_definition(law.cdf, np.arange(200), 12), rel=0.04)
    assert (found.lower, found.upper) == pytest.approx(law.interval(0.95), abs=1)
    assert found.caution == wording.NOT_CONVERGED
    # One earlier row tells nothing of how fast the series moves, so its last value has no interval.
    assert (found.last_value, found.last_value_error) == (6, 6)
    assert np.isnan([found.last_value_inside, found.last_value_log_score, found.last_value_crps]).all()


def test_the_last_value_of_a_count_is_of_whole_people():
    """log(count + ½) is Normal, and is rounded."""
    *known, later = (observation("diagnoses", *x, measure="diagnoses") for x in ((2003, 6), (2004, 6), (2014, 12)))
    found, carried = LastValue(known)(later, 1).scores, stats.lognorm((1 / 6.5 + 1 / 12.5) ** 0.5, scale=6.5)
    assert found.log_score == pytest.approx(np.log(carried.cdf(13) - carried.cdf(12)))
    exact = crps_by_its_definition(lambda k: carried.cdf(k + 1), np.arange(500), 12)
    assert found.crps == pytest.approx(exact, rel=1e-3)


def test_the_last_value_of_a_share_scores_alike_as_a_count_and_as_a_density():
    *known, later = (observation("survey", *x, n=1000) for x in ((2002, 0.19), (2004, 0.2), (2008, 0.215)))
    counted, smooth = (LastValue(known)(later, step).scores.log_score for step in (0.001, 0))
    assert counted == pytest.approx(smooth, abs=1e-3)


def test_a_survey_scores_alike_as_a_binomial_and_as_a_normal():
    frame = pd.DataFrame({"source": "survey", "year": [2004, 2008], "positive": [200, 215], "n": 1000, **YOUNG})
    law, found = stats.betabinom(1000, 201, 801), {}
    for family in ("binomial", "normal"):
        terms, priors = [{"source": "survey", "family": family}], {"level": dist.Uniform(0, 1)}
        study = hivjax.load_study(model=LEVEL, prevalence=frame, terms=terms, priors=priors, design_effect=1)
        (found[family],) = scored(study, 2005, {"level": stats.beta.ppf(EVEN, 201, 801)})[0].itertuples()
        assert (found[family].lower, found[family].upper) == pytest.approx(
            np.divide(law.interval(0.95), 1000), abs=3e-3
        )
        assert found[family].crps == pytest.approx(
            crps_by_its_definition(law.cdf, np.arange(1001), 215) / 1e3, rel=0.05
        )
    assert found["binomial"].log_score == pytest.approx(law.logpmf(215) + np.log(1000), abs=1e-3)
    x = 215.5 / 1001
    on_the_logit = stats.beta(201, 801).expect(
        lambda p: stats.norm.pdf(logit(x), logit(p), (1000 * x * (1 - x)) ** -0.5)
    )
    assert found["normal"].log_score == pytest.approx(np.log(on_the_logit / (x * (1 - x)) * 1000 / 1001), abs=2e-4)


def test_a_cell_by_age_is_beta_binomial():
    rows = [observation("survey", year, 0.15, n=200) for year in (2005.5, 2010.5)]
    term, level = Cells(source=("survey",), overdispersion=0.01, rows=rows), np.full((4000, 2), 0.2)
    (found,) = forecasts._forecasts(np.random.default_rng(0), term, 1, level, {})
    law = stats.betabinom(200, 20, 80)
    np.testing.assert_allclose(found.log_densities, law.logpmf(30) + np.log(200))
    assert found.predicted.std() == pytest.approx(law.std() / 200, rel=0.04)


def test_epps_site_variance_and_effects_come_from_the_earlier_rows_alone():
    probits = {("A", 2000): -0.3, ("A", 2001): -0.4, ("B", 2000): -1.2, ("A", 2005): -2.0, ("C", 2005): 1.0}
    rows = [observation("anc", year, ndtr(z), site, se=0.1 * stats.norm.pdf(z)) for (site, year), z in probits.items()]
    term, count = ProbitSites(source=("anc",), log_extra_variance=np.log(0.01)), 20_000
    rng, level, residuals = np.random.default_rng(0), np.full((count, 5), ndtr(-0.8)), np.array([0.5, 0.4, -0.4])

    tau2, same_site = np.geomspace(1e-4, 0.3, 400), np.array([[1, 1, 0], [1, 1, 0], [0, 0, 1]])
    weights = [stats.multivariate_normal.pdf(residuals, cov=0.02 * np.eye(3) + x * same_site) for x in tau2]
    weights = np.array(weights) * tau2**-0.58 * np.exp(-1 / (93 * tau2))
    left = 1 / (1 / tau2 + 2 / 0.02)  # the variance of A's effect, given its two rows
    effect, square, spread = np.average([left * 45, left + (left * 45) ** 2, tau2], axis=1, weights=weights)

    made = forecasts._forecasts(rng, term.of(rows, {}), 3, level, {})
    fitted, compared = Likelihood.of(rows[:3], [term], {}), Likelihood.of(rows[3:], [term], {})
    in_a_report = held_out.predicted(rng, fitted, compared, level[:, :3], level[:, 3:], {})
    for predicted in (np.column_stack([each.predicted for each in made]), in_a_report):
        np.testing.assert_allclose(ndtri(predicted).mean(axis=0), [effect - 0.8, -0.8], atol=0.012)
        np.testing.assert_allclose(ndtri(predicted).var(axis=0), [square - effect**2 + 0.02, spread + 0.02], rtol=0.04)


def test_the_last_value_has_the_spread_of_its_sources_own_changes():
    def row(site, year, z):
        return observation("anc", year, expit(z), site, se=0.1 * expit(z) * expit(-z))

    first_rise = [row("A", 1990, -6.0), *(row("A", year, -1.0) for year in range(1995, 2000))]
    forecast = LastValue([*first_rise, row("A", 2001, -0.5), row("B", 2000, -2.0), row("B", 2001, -2.3)])
    yearly = (0.5**2 + 0.3**2 - 6 * 0.02) / (4 + 2 + 1)
    found, law = forecast(row("A", 2004, -0.2), 0), stats.norm(-0.5, (0.02 + 3 * yearly) ** 0.5)
    assert (found.date, found.value, found.yearly_sd) == pytest.approx((2001, expit(-0.5), yearly**0.5))
    assert found.scores.log_score == pytest.approx(law.logpdf(-0.2) - np.log(expit(-0.2) * expit(0.2)))
    assert (found.scores.lower, found.scores.upper) == pytest.approx(expit(law.interval(0.95)), abs=1e-3)
    exact = crps_by_its_definition(lambda x: law.cdf(logit(x)), np.linspace(0, 1, 100001)[1:-1], expit(-0.2))
    assert found.scores.crps == pytest.approx(exact, rel=1e-3)
    assert forecast(row("C", 2004, -0.2), 0) is None


def test_each_later_row_is_scored_once_or_has_its_reason():
    (cut,) = cut_at(hivjax.load_study("south-africa-forecast"), 2007).values()
    assert {(x.source, int(x.stratum.date), x.stratum.sex) for x in cut.later} == {
        ("anc", 2008, "female"),
        *(("survey", year, sex) for year in (2008, 2017) for sex in ("female", "male")),
    }
    assert sorted((int(row.stratum.date), why) for row, why in cut.unscored) == [
        *[(2012, "no error is stated")] * 3,
        (2017, "other rows that are scored count the same people"),
    ]
    assert max(row.stratum.date for row in cut.known) < 2008
    said = " ".join(backtests.hindsight(cut, True))
    assert (
        "follows the ART file after the cut" in said
        and "(2011.6, 2015, 2016.7)" in said
        and "eaton-hallett.toml" in said
    )


def test_a_cut_without_draws_is_shown_with_no_scores():
    found = score(cut_at(register(), 2010), {"": "Its worker died."}, seed=0)
    result = hivjax.Backtest("<Register>", found.rows, {}, {2010: []}, found.notes, [], found.converged)
    page = result.page().html()
    assert result.table.empty and "&lt;Register&gt;" in page and "Do not use these results" in page
    assert "2 rows of diagnoses (2014), because the fit has no draws" in page and "Its worker died." in page
    with pytest.raises(hivjax.InputError, match="Did you mean 'years_ahead'"):
        result.scores("year_ahead")


def test_the_nations_rows_do_not_score_a_region():
    frame = pd.DataFrame({"source": "survey", "year": [2004, 2008], "prevalence": 0.2, "se": 0.01, **YOUNG})
    given = {"prevalence": frame.assign(region="Hills"), "comparison": frame.assign(year=[2005, 2009])}
    study = hivjax.load_study(model=LEVEL, priors={"level": dist.Uniform(0, 1)}, region="Hills", **given)
    (cut,) = cut_at(study, 2006).values()
    assert len(study.comparison) == 2
    assert [x.stratum.date for x in (*cut.known, *cut.later)] == [2004.5, 2008.5]


@pytest.mark.parametrize(
    ("until", "words"),
    [(2008, "no row is after 2008"), (1980, "cut at 1980"), ([], "one or more years"), (2001.5, "a whole year")],
)
def test_a_cut_that_tests_nothing_is_refused(until, words):
    with pytest.raises(hivjax.InputError, match=words):
        hivjax.backtest("south-africa", until)


MODEL = """\
import numpy as np
import hivjax

class Level(hivjax.Model):
    about = hivjax.About(("susceptible", "infected"), 2000, [("both", 15, 49)])
    parameters = {"level": hivjax.Parameter("prevalence", 0.1, highest=1)}

    def run(self, values, dates, wanted):
        infected = 1000 * values["level"] * np.ones(len(dates))
        return self.select(wanted, dates, susceptible=1000 - infected, infected=infected)
"""
SURVEYS = pd.DataFrame({"source": "survey", "year": [2002, 2004, 2008], "positive": [40, 44, 52], "n": 200, **YOUNG})


def written(folder, frame, priors, term='family = "binomial"', more=""):
    (folder / "level.py").write_text(MODEL)
    (folder / "priors.toml").write_text(priors)
    frame.to_csv(folder / "data.csv", index=False)
    keys = 'model = "level.py:Level"\npriors = "priors.toml"\ndata.prevalence = "data.csv"'
    (folder / "study.toml").write_text(f'{keys}\n[[term]]\nsource = "survey"\n{term}\n{more}')
    return folder / "study.toml"


@pytest.mark.slow
def test_the_command_fits_scores_resumes_and_marks(tmp_path, command):
    study = written(tmp_path, SURVEYS, 'level = { distribution = "beta", a = 1, b = 1 }')
    out = tmp_path / "out"
    words = ("backtest", study, "--out", out, "--sampler", "imis", "--ess", 2000, "--workers", 1, "--until", 2005)
    assert "1 to fit; 0 finished" in command(*words)
    said = command(*words, 2003)
    assert "1 to fit; 1 finished" in said and "What still comes from after the cut" in said
    table = pd.read_csv(out / "backtest.csv")
    assert table[["until", "years_ahead"]].to_numpy().tolist() == [[2003, 1], [2003, 5], [2005, 3]]
    exact = stats.betabinom.logpmf([44, 52, 52], 200, [41, 41, 85], [161, 161, 317]) + np.log(200)
    np.testing.assert_allclose(table["log_score"], exact, atol=0.08)
    assert table["caution"].isna().all() and "By years ahead" in (out / "backtest.html").read_text()

    assert "Add --overwrite" in command(*words, "--seed", 1, status=2)
    said = command(*words, 2006, "--ess", 29_000, "--max-evaluations", 30_000, status=3)
    assert "cut at 2005: the fit failed" in said and "NOT CONVERGED" in said
    assert list(pd.read_csv(out / "backtest-rows.csv")["caution"]) == ["the fit failed", wording.NOT_CONVERGED]
    assert list(pd.read_csv(out / "backtest.csv")["caution"]) == [wording.NOT_CONVERGED]


@pytest.mark.slow
def test_regions_are_fitted_together_and_one_learns_a_shared_bias_from_another(tmp_path):
    rows = [("Hills", "survey", 2002, 0.2), ("Hills", "anc", 2002, 0.4), ("Coast", "survey", 2002, 0.1)]
    rows += [("Coast", "anc", 2006, 0.2), ("Hills", "survey", 2006, 0.22)]
    frame = pd.DataFrame(rows, columns=["region", "source", "year", "prevalence"]).assign(**YOUNG)
    frame["sex"] = np.where(frame["source"] == "anc", "female", "both")
    frame["se"] = 0.1 * frame["prevalence"] * (1 - frame["prevalence"])
    priors = 'level = { distribution = "beta", a = 1, b = 1 }\n'
    priors += 'anc_bias = { distribution = "normal", mean = 0, sd = 5, shared = true }\n'
    priors += 'spare = { distribution = "normal", mean = 0, sd = 0.001, shared = true }'
    study = written(tmp_path, frame, priors, 'bias = "spare"')
    found = hivjax.backtest(study, 2003, tmp_path / "out", sampler="imis", ess=2000)
    assert found.converged and "anc_bias" in json.dumps(found.fits[2003].summary["shared"])
    rows = found.rows.set_index("region").loc[["Coast", "Hills"]]
    # Coast's clinics rest on four rows' errors of 0.1, and Hills' survey on two. The flat priors move each by 0.01.
    centre, sd = np.array([logit(0.1) + logit(0.4) - logit(0.2), logit(0.2)]), 0.1 * np.sqrt([4, 2])
    np.testing.assert_allclose(logit(rows[["lower", "upper"]].T), stats.norm.interval(0.95, centre, sd), atol=0.05)
    assert "By region" in found.page().html()


@pytest.mark.slow
def test_a_spectrum_files_art_is_shared_without_the_later_surveys(tmp_path):
    example = COUNTRY_FILES.example()
    (path := tmp_path / example.file_name).write_bytes(example.content)
    cuts = backtests.cuts_of(lambda year: backtests._read(path, {"until": year}), 2008)[2008]
    assert list(cuts) == example.regions
    cut = cuts[example.regions[0]]
    tables = [hivjax.load_study(path, region=example.regions[0], until=x).sources["inputs.pjnz"] for x in (2008, None)]
    assert tables[0].text == cut.study.sources["inputs.pjnz"].text != tables[1].text
    assert "on prevalence up to the cut" in " ".join(backtests.hindsight(cut, True))
    assert "may rest on prevalence after the cut" in " ".join(backtests.hindsight(cut, False))


@pytest.mark.slow
def test_epp_asms_later_slopes_and_fertility_factor_come_from_their_priors():
    (cut,) = cut_at(hivjax.load_study("arcadia"), 2007).values()
    study, count = cut.study, 240
    values = {name: x.default for name, x in study.model.parameters.items()}
    values |= {"walk": np.zeros(1), "anc_bias": 0.0, "log_site_variance": -5.0}
    draws = {name: np.broadcast_to(x, (count, *np.shape(x))).astype(float) for name, x in values.items()}
    found = forecasts.forecasts(cut, draws, 0)
    assert "log_census_variance, log_fertility_factor" in found.notes[0] and not found.unscored
    by_year = {(x.row.source, int(x.row.stratum.date)): x for x in found.made}
    assert by_year["survey", 2016].log_densities.std() > 0  # which only the slopes after the cut can cause
    # The factor multiplies the odds in a census, and has a log sd of 1. It must not reach the surveys or the sites.
    assert logit(by_year["anc_routine_census", 2014].predicted).std() == pytest.approx(1, abs=0.15)
    assert logit(by_year["anc", 2008].predicted).std() < 0.4
