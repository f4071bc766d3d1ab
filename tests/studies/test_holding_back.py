"""A study with rows held back has the density of its own rows alone, and runs the programs of the whole study."""

import warnings

import compiles
import jax
import numpy as np
import numpyro
import pytest
from scipy import stats
from scipy.special import logit
from steps import PRIORS, prior, row, term

import hivjax
import imisjax
from hivjax.calibration.fitting import coordinates_of
from hivjax.likelihood.whole import Likelihood
from hivjax.models.epp_asm.terms import epp_terms
from hivjax.surveillance import Observation, Stratum
from imisjax.model.evaluate import Evaluator
from imisjax.model.target import Target

DRAW = {"walk": np.array([0.1, -0.2, 0.3]), "share": 0.12}
DIAGNOSES = {2000: 1100, 2002: 850, 2004: 1400}
POSITIVE = {2001: 44, 2003: 55}
PLHIV = {2000: 118_000, 2004: 130_000}
ANC = {("a", 2000): 0.13, ("a", 2001): 0.16, ("a", 2004): 0.3, ("b", 2002): 0.1, ("c", 2003): 0.2}


def whole(study_of, later=0, **more):
    """`later` is added to the diagnoses of the last year."""
    rows = [row("diagnoses", year, count=x + later * (year == 2004)) for year, x in DIAGNOSES.items()]
    rows += [row("survey", year, positive=x, n=400) for year, x in POSITIVE.items()]
    rows += [row("plhiv", year, count=x, se=x / 10) for year, x in PLHIV.items()]
    rows += [row("anc", year, prevalence=x, se=0.02, site=site) for (site, year), x in ANC.items()]
    terms = term("diagnoses", family="negative_binomial", dispersion=9) + term("survey", family="binomial")
    terms += term("plhiv", family="normal") + term("anc", family="normal", bias="anc_bias", site_sd=0.3)
    return study_of(rows, terms, base=PRIORS + prior("anc_bias", "normal", mean=0.1, sd=0.2), **more)


def by_scipy(years):
    walk, share = DRAW.values()

    def of(figures):
        return [(year, x) for year, x in figures.items() if year in years]

    found = sum(stats.nbinom.logpmf(x, 9, 9 / (9 + 1000 * np.exp(walk[(y - 2000) // 2]))) for y, x in of(DIAGNOSES))
    found += sum(stats.binom.logpmf(x, 400, share) for _, x in of(POSITIVE))
    found += sum(stats.norm.logpdf(np.log(x), np.log(1e6 * share), 0.1) for _, x in of(PLHIV))
    sites, anc = map(np.array, zip(*((site, x) for (site, year), x in ANC.items() if year in years), strict=True))
    errors = np.diag((0.02 / (anc * (1 - anc))) ** 2) + 0.3**2 * (sites[:, None] == sites) + 0.2**2
    return found + stats.multivariate_normal.logpdf(logit(anc) - logit(share) - 0.1, cov=errors)


def log_likelihood(model):
    return Evaluator(Target(model)).log_likelihood({name: np.array([x]) for name, x in DRAW.items()})[0]


def in_years(study, years):
    chosen = np.floor(study.rows["year"]).isin(years)
    return study.with_rows(study.rows[chosen], study.rows[~chosen])


def test_each_part_of_a_study_has_scipys_density_and_compiles_nothing(study_of):
    study = whole(study_of)
    assert log_likelihood(study.model_to_sample) == pytest.approx(by_scipy(range(2000, 2005)), abs=1e-8)
    parts = {years: in_years(study, years) for years in ((2000, 2001), (2003, 2004), (2000, 2003))}
    parts[2000, 2001, 2002] = hivjax.load_study(study.sources["study"].path, until=2002)
    parts[2001, 2004] = in_years(in_years(study, (2001, 2002, 2004)), (2001, 2004))
    with compiles.counted() as compiled:
        for years, part in parts.items():
            assert log_likelihood(part.model_to_sample) == pytest.approx(by_scipy(years), abs=1e-8)
    assert not compiled


def test_the_users_numpyro_model_has_only_the_rows_that_are_fitted(study_of):
    part = in_years(whole(study_of), (2000, 2001))
    target = Target(part.numpyro_model)
    assert part.held_back and sum(x.size for x in target.observed.values()) == len(part.rows) == 5
    assert log_likelihood(part.numpyro_model) == pytest.approx(by_scipy((2000, 2001)), abs=1e-8)


def test_nothing_is_held_back_if_rows_are_added_or_a_users_function_reads_them(study_of):
    study = whole(study_of)
    assert not study.with_rows(study.rows.assign(year=study.rows["year"] + 0.1).iloc[1:]).held_back
    rows = [row("plhiv", year, count=x, se=x / 10) for year, x in PLHIV.items()]
    own = study_of(rows, term("plhiv", family="own.py:heavy"))
    assert not own.with_rows(own.rows.iloc[:1]).held_back


def test_epps_terms_are_unchanged_by_stand_ins():
    """The cells of one survey share its clusters, so a stand-in must not be counted among them."""

    def observation(source, year, value, site="", ages=(15, 49)):
        return Observation(source, Stratum("female", *ages, year), value, n=300, site=site)

    fitted = [observation("anc", 2000.5 + i, 0.1 + i / 50, "aab"[i]) for i in range(3)]
    fitted += [observation("survey", 2005.5, 0.1 + age / 500, ages=(age, age + 4)) for age in (15, 20)]
    later = [observation("anc", 2008.5, 0.5, site) for site in "bbc"]
    later += [observation("survey", 2005.5, 0.5, ages=(25, 29))]
    plain, expected = Likelihood.of(fitted, epp_terms(), {}), np.linspace(0.1, 0.2, 5)
    values = {"anc_bias": 0.1, "log_site_variance": -4.0, "cell_overdispersion": 0.01}

    def total(likelihood):
        sites = numpyro.handlers.trace(likelihood.observe).get_trace(jax.numpy.asarray(expected), values, False)
        return [float(site["fn"].log_prob(site["value"])) for site in sites.values()]

    part = plain.without(later)
    assert [len(x.rows) for x in part.padded.terms] == [3, 6]
    assert total(part.padded) == pytest.approx(total(plain), abs=1e-10)
    draws = {name: np.full(50, x) for name, x in values.items()}
    found = (x.replicate(np.random.default_rng(0), np.tile(expected, (50, 1)), draws) for x in (part, plain))
    np.testing.assert_allclose(*found, atol=1e-10)


def test_a_source_that_begins_after_the_cut_has_its_own_term_or_is_marked(study_of):
    rows = [row("survey", 2001, positive=44, n=400), row("diagnoses", 2004, count=1400)]
    rows += [row("hiv_deaths", 2004, count=100), row("anc", 2004, prevalence=0.3, se=0.001)]
    terms = term("diagnoses", family="negative_binomial", dispersion=9)
    terms += term("hiv_deaths", family="negative_binomial", dispersion="k", offset=-1)
    priors = PRIORS + prior("k", "exponential", mean=5) + prior("anc_bias", "normal", mean=0, sd=1)
    study = study_of(rows, terms, base=priors)
    study, count = hivjax.load_study(study.sources["study"].path, until=2002), 20_000
    sources, draws = [x.source for x in study.comparison], {"k": np.full(count, 5.0)}
    compared = np.tile([{"diagnoses": 1000.0, "hiv_deaths": 120.0, "anc": 0.1}[x] for x in sources], (count, 1))
    predicted = study.held_out(np.random.default_rng(0), np.full((count, 1), 0.1), compared, draws)[1]
    spread = dict(zip(sources, predicted.std(axis=0), strict=True))
    has_error = dict(zip(sources, study.compared.by_row(lambda x: x.has_error), strict=True))
    assert has_error["diagnoses"] and spread["diagnoses"] == pytest.approx((1000 + 1000**2 / 9) ** 0.5, rel=0.03)
    assert np.isnan(predicted[:, sources.index("anc")]).all()  # whose bias is unknown
    assert not has_error["hiv_deaths"]
    np.testing.assert_allclose(predicted[:, sources.index("hiv_deaths")], 120 * np.exp(-1))


def test_a_whole_term_can_be_held_back(study_of):
    study = whole(study_of)
    is_kept = study.rows["source"] != "diagnoses"
    diagnoses = [
        stats.nbinom.logpmf(x, 9, 9 / (9 + 1000 * np.exp(w)))
        for w, x in zip(DRAW["walk"], DIAGNOSES.values(), strict=True)
    ]
    for held_out in (None, study.rows[~is_kept]):
        part = study.with_rows(study.rows[is_kept], held_out)
        assert log_likelihood(part.model_to_sample) == pytest.approx(by_scipy(range(2000, 2005)) - sum(diagnoses))


def test_epp_asm_predicts_no_routine_testing_without_its_fertility_factor():
    study = hivjax.load_study("arcadia", until=2013)
    found = study.compared.fitted(np.full((1, len(study.comparison)), 0.2), {})[0]
    assert np.isnan(found).tolist() == [row.source == "anc_routine_census" for row in study.comparison]
    assert np.isnan(found).any()


@pytest.mark.slow
def test_a_report_predicts_nothing_for_a_source_whose_offset_was_not_fitted(study_of):
    rows = [
        row("survey", 2001, positive=44, n=400),
        row("diagnoses", 2004, count=20),
        row("hiv_deaths", 2004, count=40),
    ]
    terms = term("diagnoses", family="poisson", offset="reported") + term("hiv_deaths", family="poisson", offset=-1)
    rows += [row("plhiv", 2004, count=900_000)]  # far from the model, but its scatter is unknown, so it is not counted
    terms += term("plhiv", family="negative_binomial", dispersion="k")
    priors = PRIORS + prior("reported", "normal", mean=-4, sd=0.2) + prior("k", "exponential", mean=5)
    study = study_of(rows, terms, base=priors)
    study = hivjax.load_study(study.sources["study"].path, until=2002)
    result = hivjax.fit(study, sampler="imis", ess=500, progress=False)
    page, series = result.page().html(), result.data["series"].to_dataset().set_index(series="source")
    assert "no prediction for 1 point of diagnoses" in page and "1 of 1 points lie within" in page
    assert series["fitted"].sel(series="diagnoses").isnull().all()
    deaths = series.sel(series="hiv_deaths")
    np.testing.assert_allclose(deaths["fitted"], deaths["expected"] / np.e)


@pytest.mark.slow
def test_a_fit_with_rows_held_back_compiles_nothing_and_knows_nothing_of_their_figures(study_of, tmp_path):
    def fitted(study, out=None):
        with warnings.catch_warnings(action="ignore", category=imisjax.ConvergenceWarning):
            return hivjax.fit(study, out, ess=500, nuts_ess=100, progress=False)

    parts = [in_years(whole(study_of, later), (2000, 2001, 2002)) for later in (0, 5000)]
    fitted(whole(study_of))
    with compiles.counted() as compiled:
        one, other = fitted(parts[0], tmp_path / "fit"), fitted(parts[1])
    assert not compiled
    assert one.data["posterior"].equals(other.data["posterior"])
    assert one.data["log_likelihood"].sizes["observation"] == len(parts[0].rows)
    assert hivjax.load_result(tmp_path / "fit").study.solved_strata == parts[0].solved_strata


@pytest.mark.slow
@pytest.mark.parametrize("name", ["south-africa", "arcadia"])
def test_a_bundled_study_without_some_rows_compiles_nothing_and_keeps_its_likelihood(name):
    def evaluated(study, position=None):
        evaluate = Evaluator(Target(study.model_to_sample, coordinates_of(study)))
        return evaluate(evaluate.prior_positions(np.random.default_rng(0), 500) if position is None else position)

    study = hivjax.load_study(name)
    evaluated(study)
    part = study.with_rows(study.rows.drop(study.rows.index[study.rows["source"] == "anc"][2:8:2]))
    with compiles.counted() as compiled:
        found = evaluated(part)
    assert len(part.held_back) == 3 and not compiled
    best = found.rows(np.argsort(-found.log_likelihood)[:20])
    alone = part.assemble(part.recipe._replace(held_back=()))
    np.testing.assert_allclose(evaluated(alone, best.position).log_likelihood, best.log_likelihood, rtol=1e-4)
