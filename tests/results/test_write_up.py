"""A fit's methods, its table of priors and posteriors, and the combinations that its data fix."""

import csv
import json
import shutil
import warnings

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from closed_forms import ADULTS
from districts import STORED
from scipy import stats

import hivjax
import imisjax
from hivjax.models.counting import Simulation
from hivjax.results.result import Result
from hivjax.results.write_up.methods import Methods
from hivjax.results.write_up.parts import Part, with_interval

CHECKED = ("As a check", "agreed", "R-hat")
PASSED, UNCHECKED, DO_NOT_USE = "passed hivjax's checks", "not checked by a second sampler", "should not be used"


def says(methods, *these, but_not=()):
    text = methods.paragraph
    assert [x for x in these if x not in text] == [] and [x for x in but_not if x in text] == [], text


def changed(result, groups=(), **keys):
    data = result.data.copy()
    for name, draws in dict(groups).items():
        data[name] = xr.Dataset({key: (("chain", "draw"), x[None]) for key, x in draws.items()})
    data.attrs = {**data.attrs, "summary": json.dumps(json.loads(data.attrs["summary"]) | keys)}
    return Result(data)


@pytest.fixture(scope="module")
def counts():
    return hivjax.load_result(STORED / "format-2")


def with_draws(result, prior, posterior, **keys):
    priors = {name: {"prior": "normal(mean 0, sd 1)", "meaning": f"meaning of {name}", "source": ""} for name in prior}
    keys = {"priors": priors, "parameters": {}, "highlights": []} | keys
    return changed(result, {"prior": prior, "posterior": posterior}, **keys)


def test_a_result_of_the_first_release_is_described_as_it_was_run(stored):
    says(
        stored.methods(),
        "the model of Eaton & Hallett (2014)",
        "19 observations of prevalence at antenatal clinics (1990 to 2008)",
        "6 observations of survey prevalence (2002, 2005 and 2008)",
        "normal on the logit scale, with a bias (anc_bias), for prevalence at antenatal clinics",
        "353,208 evaluations",
        "effective sample size of 10,069 (Pareto k̂ 0.42)",
        "from dispersed starts, in 48 chains of 50 draws",
        "divergent transitions 6",
        "The two samplers agreed",
        "hivjax 0.1.0",
        "seed 1.",
        but_not=["site", "edited", "together", "compared", UNCHECKED, DO_NOT_USE],
    )
    assert stored.combinations()[["verdict", "terms"]].to_numpy().tolist() == [["unknown", 0]]  # it has 100 draws


def test_an_unchecked_fit_of_a_users_model_claims_no_check_and_no_citation(counts):
    says(counts.methods(), "a custom model, Cascade, with", UNCHECKED, "(400), for people on ART", but_not=CHECKED)


def test_a_check_that_was_asked_for_but_did_not_end_is_not_claimed(stored):
    stopped = changed(stored, nuts=None, cross_check=None, finished=False, sampler="nuts").methods()
    says(stopped, UNCHECKED, "was stopped", "resampled draws", but_not=[*CHECKED, "NUTS"])


@pytest.mark.parametrize(("outcome", "words"), [("disagree", "disagreed"), ("could not tell", "neither confirm nor")])
def test_a_check_that_failed_is_reported(stored, outcome, words):
    check = stored.summary["cross_check"] | {"outcome": outcome}
    methods = changed(stored, cross_check=check, converged=False, problems=["of this"]).methods()
    says(methods, words, f"{DO_NOT_USE}: of this.", but_not=["samplers agreed", PASSED])
    assert methods.table()[0][-1].startswith("Unconverged") and "did not converge" in methods.parameters["caution"][0]


def test_the_first_releases_laplace_approximation_is_not_said_to_be_weighted(stored):
    old = changed(stored, sampler="map", map={"log_evidence": 1.0}, imis=None, nuts=None, cross_check=None)
    says(old.methods(), "Laplace", DO_NOT_USE, but_not=["weighted", "resampled", "IMIS", "We sampled", PASSED])


def test_a_fit_without_draws_has_priors_and_no_estimates(counts, tmp_path):
    failed = changed(counts, converged=False, problems=["no draw had a likelihood"], parameters={}, imis=None)
    for name in {*failed.data.children} - {"prior", "observed_data", "constant_data"}:
        del failed.data[name]
    says(failed.methods(), "gave no draws", "no draw had a likelihood", but_not=["We sampled", "median", PASSED])
    assert set(failed.methods().parameters["estimate"]) == {"n/a"}
    failed.methods().save(tmp_path)
    with pytest.raises(hivjax.InputError, match="has no draws"):
        failed.combinations()


def test_regions_that_were_fitted_apart_by_classic_imis():
    methods = hivjax.load_result(STORED / "format-2-nation").methods()
    says(
        methods,
        "Each region was fitted separately",
        "without its optimisation stage, from 1,000 initial draws and 400 at each step",
        "effective sample size of 379 to 452",
        "did not fit it to, 4 observations of survey prevalence (2011 and 2016)",
        but_not=["adapted", "together", *CHECKED],
    )
    row = methods.parameters.set_index(["region", "parameter"]).loc["Rural", "midpoint_year"]
    assert (row["kind"], row["estimate"]) == ("fixed", "1995.5 (fixed)")


def test_regions_whose_runs_differed_are_described_apart(stored):
    failed = changed(stored, nuts=None, cross_check=None, converged=False, problems=["time ran out"])
    parts = [Part.of(name, x.summary, x.data) for name, x in {"Hills": stored, "Coast": failed}.items()]
    hills, coast = Methods("Both", "", [], parts).paragraph.split("For Hills, we sampled")[1].split("For Coast, ")
    assert "agreed" in hills and DO_NOT_USE not in hills and "agreed" not in coast and "time ran out" in coast


def test_the_table_has_the_quantiles_of_the_draws(counts):
    draws = {"a": stats.lognorm(0.5).ppf(np.arange(0.5, 4000) / 4000)}
    row = with_draws(counts, draws, draws).methods().parameters.iloc[0]
    expected = np.exp([0, 0.125, -0.98, 0.98])
    assert row[["median", "mean", "lower", "upper"]].tolist() == pytest.approx(expected, rel=2e-3)
    assert row["estimate"] == "1.0 (0.4 to 2.7)"


@pytest.mark.parametrize(
    ("figures", "text"),
    [
        ((1995.6504, 1992.94, 1997.97), "1995.7 (1992.9 to 1998.0)"),
        ((123456, 101234, 151234), "123,000 (101,000 to 151,000)"),
        ((0.02, 0.000123, 0.5), "0.02 (0.00012 to 0.50)"),
        ((2.34e-9, 1.23e-9, 4.56e-9), "2.3e-09 (1.2e-09 to 4.6e-09)"),
        ((-0.0003, -0.11, 0.107), "0.00 (-0.11 to 0.11)"),
        ((1.0, 1.0, 1.0), "1 (1 to 1)"),
    ],
)
def test_figures_are_sensible_at_any_size(figures, text):
    assert with_interval(*figures) == text


def test_a_joint_fit_is_searched_whole_and_a_shared_parameter_counts_once(counts):
    """Each region sees the sum of its own `rate` and the shared `factor`. Nothing reads `bias`."""
    rng, rows = np.random.default_rng(0), np.array([[1, 1, 0, 0, 0], [1, 0, 1, 0, 0]]) / [[0.05], [0.1]]
    before = rng.normal(size=(5, 2000))
    before[4] = before[3]  # as the prior draws of a bias that is integrated out are
    after = rng.multivariate_normal(np.zeros(5), np.linalg.inv(np.eye(5) + rows.T @ rows), 2000).T
    joint = {"regions": ["Hills", "Coast"], "shared": ["factor"], "draws": "same", "problems": []}
    parts = []
    for index, region in enumerate(joint["regions"]):
        own = ({"factor": x[0], "rate": x[1 + index], "bias": x[3 + index]} for x in (before, after))
        result = with_draws(counts, *own, joint=joint)
        parts.append(Part.of(region, result.summary, result.data))
    methods = Methods("Both", "", [], parts)
    says(methods, "fitted together, sharing factor", "priors to 5 parameters", "64 observations of HIV deaths")
    says(Methods("Hills", "", [], parts[:1]), "those of Hills alone", "32 observations of HIV deaths")
    assert methods.parameters["region"].tolist() == ["shared", "Hills", "Hills", "Coast", "Coast"]
    found = methods.combinations().set_index("combination")
    fixed = found[found["verdict"] == "fixed"]["spread_left"].to_dict()
    assert fixed == pytest.approx({"factor + rate (Hills)": 0.0353, "factor + rate (Coast)": 0.0705}, rel=0.1)
    assert set(found["verdict"][["bias (Hills)", "bias (Coast)"]]) == {"free"}
    assert "A higher factor (meaning of factor) can be offset by a lower rate (Hills)" in methods.page().html()


def test_users_text_stays_text(counts, tmp_path):
    text = '=1+1 <script>alert("{x}")</script>'
    priors = {name: x | {"meaning": text, "source": text} for name, x in counts.summary["priors"].items()}
    methods = changed(counts, priors=priors, citation=text, title=text, edits=[f"The site {text} is off."]).methods()
    says(methods, f"Cascade ({text})", f"edited as follows. The site {text} is off.")
    methods.save(tmp_path)
    assert "<script" not in (tmp_path / "methods.html").read_text()
    assert next(csv.DictReader((tmp_path / "parameters.csv").open()))["source"] == f"'{text}"


def test_the_command_writes_beside_the_fit_and_spares_the_users_files(command, tmp_path):
    shutil.copytree(STORED / "format-2", fit := tmp_path / "fit")
    printed = command("methods", fit)
    assert (fit / "methods" / "methods.txt").read_text().strip() in printed
    assert pd.read_csv(fit / "methods" / "parameters.csv").columns[-1] == "caution"
    (tmp_path / "parameters.csv").write_text("mine")
    assert "may be yours" in command("methods", fit, "--out", tmp_path, status=2)


class Product(hivjax.Model):
    about = hivjax.About(("diagnoses",), 2000, [("both", 15, None)], reported=("diagnoses",))
    parameters = {"cases": hivjax.Parameter("cases a year", 100), "found": hivjax.Parameter("tests for each", 1)}

    def run(self, values, dates, wanted):
        return Simulation(values["cases"] * values["found"] * jnp.ones(len(wanted)))


def product():
    """Four counts, each with an error of 0.2 in its log, of a product of two lognormals."""
    counted = pd.DataFrame({"source": "diagnoses", "year": range(2001, 2005), "count": 100, "se": 20})
    priors = {"cases": dist.LogNormal(np.log(100), 1), "found": dist.LogNormal(0, 1)}
    terms = [{"source": "diagnoses", "family": "normal"}]
    return hivjax.load_study(model=Product, prevalence=counted.assign(**ADULTS), priors=priors, terms=terms)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "these", "but_not"),
    [
        ({"sampler": "imis"}, [UNCHECKED, PASSED, "adapted from"], CHECKED),
        ({"sampler": "nuts", "nuts_ess": 1000}, [*CHECKED, "of NUTS's draws"], ["resampled", UNCHECKED]),
        ({"sampler": "nuts-alone"}, [UNCHECKED, "R-hat", "of NUTS's draws"], ["IMIS", "Pareto", "As a check"]),
        ({"sampler": "map"}, ["Laplace", "weighted"], ["IMIS", "NUTS", "We sampled", PASSED]),
        ({"sampler": "imis", "classic": imisjax.Classic(4000, 400, 2000)}, ["4,000 initial"], ["adapted", *CHECKED]),
        ({"sampler": "imis", "ess": 10_000, "max_evaluations": 3000}, [DO_NOT_USE], [PASSED, *CHECKED]),
    ],
)
def test_real_fits_of_a_product(options, these, but_not):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", imisjax.ConvergenceWarning)
        result = hivjax.fit(product(), **{"ess": 4000} | options)
    says(result.methods(), "4 observations of diagnoses", "normal on the log scale", *these, but_not=but_not)
    report = result.page().html()
    assert "Methods, for a paper" in report and ("The data fix cases × found" in report) == result.converged
    if result.converged:
        found = result.combinations().set_index("combination")["spread_left"]
        assert found[["cases × found", "cases / found"]].tolist() == pytest.approx([0.1 / 2.01**0.5, 1], rel=0.12)
