"""A researcher's own model, against closed forms: without deaths, prevalence grows logistically."""

import contextlib
import csv
import hashlib
import io
import json
import runpy
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import integrate, stats
from scipy.special import expit, logit

import hivjax
from hivjax.analyses.projector import Projector
from hivjax.models import calls
from hivjax.models.user import loading as own_model
from hivjax.models.user.audit import Audit
from hivjax.policy.scenario_files import read_scenarios
from hivjax.studies.assembly import assemble
from hivjax.surveillance import Stratum
from hivjax.user_code import trust

EXAMPLE = Path(__file__).parents[2] / "examples" / "r-logistic"
MODEL = """\
import jax.numpy as jnp
import hivjax

class Logistic(hivjax.CompartmentalModel):
    first_date = 1980
    parameters = {"rate": hivjax.Parameter("growth per year", 0.3)}
    interventions = {"cut": hivjax.Parameter("share of transmission that is stopped", 0.5, 0, 1)}

    def initial_state(self, p):
        return {"susceptible": 0.999, "infected": 0.001}

    def counts(self, year, people, p):
        infections = p["rate"] * (1 - p["cut"]) * people["infected"] * people["susceptible"]
        return {**people, "infections": infections, "deaths": 0}

    def vector_field(self, year, people, p):
        infections = self.counts(year, people, p)["infections"]
        return {"susceptible": -infections, "infected": infections}

    def derived(self, p):
        return {"doubling_time": jnp.log(2) / p["rate"]}
"""
PRIORS = "[rate]\ndistribution = 'uniform'\nlow = 0.1\nhigh = 0.5\n"
SURVEYS = {1990: (0.02, 0.004), 1995: (0.1, 0.02)}


def prevalence(growth):
    """After the rate has added up to `growth`."""
    return expit(logit(0.001) + growth)


def written(folder, model=MODEL, priors=PRIORS, name="mine.py:Logistic"):
    rows = "".join(f"survey,{year},both,15,49,{x},{se}\n" for year, (x, se) in SURVEYS.items())
    (folder / "data.csv").write_text("source,year,sex,age_min,age_max,prevalence,se\n" + rows)
    (folder / "mine.py").write_text(model)
    (folder / "priors.toml").write_text(priors)
    (folder / "study.toml").write_text(f"model = '{name}'\npriors = 'priors.toml'\n[data]\nprevalence = 'data.csv'\n")
    return folder / "study.toml"


def changed(*replacements):
    model = MODEL
    for old, new in replacements:
        assert old in model
        model = model.replace(old, new)
    return model


def integral(function):
    """Of `function` times the prior and the likelihood."""

    def density(rate):
        terms = (
            stats.norm.pdf(logit(x), logit(prevalence(rate * (year + 0.5 - 1980))), se / (x * (1 - x)))
            for year, (x, se) in SURVEYS.items()
        )
        return function(rate) * np.prod(list(terms)) / 0.4

    return integrate.quad(density, 0.1, 0.5, points=[0.3])[0]


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("own")
    hivjax.fit(written(folder), folder / "out", ess=4000)
    return folder


shares_the_fit = pytest.mark.xdist_group("own")


@shares_the_fit
def test_the_checked_posterior_and_evidence_match_quadrature(fitted):
    summary = hivjax.load_result(fitted / "out").summary
    evidence = integral(np.ones_like)
    mean = integral(lambda rate: rate) / evidence
    sd = np.sqrt(integral(lambda rate: (rate - mean) ** 2) / evidence)
    assert summary["converged"] and summary["cross_check"]["agree"]
    assert summary["imis"]["log_evidence"] == pytest.approx(np.log(evidence), abs=0.05)
    assert summary["parameters"]["rate"]["mean"] == pytest.approx(mean, abs=0.1 * sd)
    assert summary["parameters"]["rate"]["sd"] == pytest.approx(sd, rel=0.07)
    assert summary["parameters"]["doubling_time"]["mean"] == pytest.approx(np.log(2) / mean, rel=0.01)
    assert "Converged and cross-checked" in (fitted / "out" / "report.html").read_text()


@shares_the_fit
def test_a_projection_and_its_gradient_match_the_closed_form(fitted, caplog):
    result, scenario = hivjax.load_result(fitted / "out"), {"cut": 0.4, "start_year": 1996.25, "horizon": 5}
    projection, rate = hivjax.project(result, scenario, draws=20), result.draws(20)["rate"]
    at_start, without, with_policy = (prevalence(rate * years) for years in (16.25, 21.25, 16.25 + 0.6 * 5))

    def at_end(*which):
        return projection.draws("policy", *which).sel(year=2001.25)

    np.testing.assert_allclose(at_end("prevalence"), with_policy, rtol=1e-6)
    np.testing.assert_allclose(at_end("incidence"), 0.6 * rate * with_policy, rtol=1e-6)
    np.testing.assert_allclose(at_end("prevalence", "counterfactual"), without, rtol=1e-6)
    np.testing.assert_allclose(at_end("infections_averted"), 1e5 * (without - with_policy), rtol=1e-6)
    share = (without - with_policy) / (without - at_start)
    np.testing.assert_allclose(at_end("share_of_infections_averted"), share, rtol=1e-6)

    outcomes = hivjax.outcome_function(result, scenario)
    for draw in range(2):
        caplog.clear()
        with jax.log_compiles():
            slope = jax.grad(lambda cut, x: outcomes({"rate": x}, cut=cut)["prevalence"][-1])(0.4, rate[draw])
        assert float(slope) == pytest.approx(-5 * rate[draw] * with_policy[draw] * (1 - with_policy[draw]), rel=1e-6)
        assert ("Compiling" in caplog.text) == (draw == 0)  # each takes a minute for Eaton & Hallett's model


@shares_the_fit
def test_other_priors_are_weighed_as_quadrature_says_and_shown(fitted, tmp_path):
    (tmp_path / "low.toml").write_text(PRIORS.replace("0.5", "0.3"))
    found = hivjax.sensitivity(fitted / "out", [tmp_path / "low.toml"])
    factor = np.log(integral(lambda rate: 2.0 * (rate < 0.3)) / integral(np.ones_like))
    assert found.alternatives[1].log_bayes_factor == pytest.approx(factor, abs=0.08)
    hivjax.write_report(found, tmp_path / "report.html")
    assert all("reweighted the fit" in page for page in (found._repr_html_(), (tmp_path / "report.html").read_text()))
    axes = Figure().add_subplot()
    assert hivjax.plot.forest(found, "rate", ax=axes) is axes and axes.get_xlim()[0] > 0.25


@shares_the_fit
def test_a_finished_fit_is_reused_only_while_the_code_is_the_same(fitted, tmp_path):
    shutil.copytree(fitted / "out", tmp_path / "out")
    told = []
    hivjax.fit(written(tmp_path), tmp_path / "out", ess=4000, reuse=True, progress=told.append)
    assert not told
    with pytest.raises(hivjax.InputError, match="other data or settings"):
        hivjax.fit(written(tmp_path, changed(("1980", "1981"))), tmp_path / "out", ess=4000, reuse=True)


@shares_the_fit
def test_the_code_in_someone_elses_result_is_not_run_unasked(fitted, command, tmp_path, monkeypatch):
    result = hivjax.load_result(fitted / "out")
    files = json.loads(result.data.attrs["input_files"])
    files["model"] += f"\nopen({str(tmp_path / 'ran')!r}, 'w').close()\n"
    summary = result.summary
    summary["inputs"]["model"]["sha256"] = hashlib.sha256(files["model"].encode()).hexdigest()
    result.data.attrs |= {"input_files": json.dumps(files), "summary": json.dumps(summary)}
    result.save(tmp_path / "theirs")
    command("report", tmp_path / "theirs")
    assert trust.SWITCH in command("project", tmp_path / "theirs", status=2)
    assert not (tmp_path / "ran").exists()
    monkeypatch.setenv(trust.SWITCH, "1")
    assert hivjax.load_result(tmp_path / "theirs").study.title and (tmp_path / "ran").exists()


@shares_the_fit
def test_ones_own_result_needs_neither_the_file_nor_the_process_that_made_it(fitted, monkeypatch):
    monkeypatch.setattr(own_model, "_loaded", {})
    monkeypatch.setattr(trust, "_in_this_process", set())
    (fitted / "mine.py").unlink()
    assert list(hivjax.load_result(fitted / "out").study.priors) == ["rate"]


def test_a_batch_sends_the_model_to_its_workers(tmp_path):
    table = hivjax.fit_many([written(tmp_path)], tmp_path / "out", workers=1, sampler="imis", ess=1000)
    assert table["status"].tolist() == ["converged"]
    assert table["log_evidence"][0] == pytest.approx(np.log(integral(np.ones_like)), abs=0.1)


def test_a_class_serves_in_place_of_a_file_and_a_change_to_it_is_seen(tmp_path):
    def fingerprint(model):
        kind = runpy.run_path(str(written(tmp_path, model).with_name("mine.py")))["Logistic"]
        return hivjax.load_study(tmp_path / "study.toml", model=kind).sources["model"].sha256

    assert fingerprint(MODEL) == fingerprint(MODEL + "# a comment") != fingerprint(changed(("0.001", "0.002")))


def test_a_constant_that_changes_after_loading_is_refused(tmp_path):
    names = {"SEED": 0.001}
    exec(changed(("0.001", "SEED")), names)
    study = hivjax.load_study(written(tmp_path), model=names["Logistic"])
    names["SEED"] = 0.002
    with pytest.raises(hivjax.InputError, match="no longer computes what it did"):
        hivjax.fit(study)


def test_a_change_to_a_file_that_the_model_reads_is_seen(tmp_path):
    study = written(tmp_path, changed(("0.001", f"float(open({str(tmp_path / 'seed')!r}).read())")))
    (tmp_path / "seed").write_text("0.001")
    before = hivjax.load_study(study).recipe
    (tmp_path / "seed").write_text("0.002")
    assert hivjax.load_study(study).recipe.fingerprint != before.fingerprint
    with pytest.raises(hivjax.InputError, match="no longer computes what it did"):
        assemble(before)


@pytest.mark.parametrize(
    ("replacements", "message"),
    [
        ([], None),
        ([(' * (1 - p["cut"])', "")], "cut changes nothing"),
        ([(' * (1 - p["cut"])', ""), ('["infections"]', '["infections"] * (1 - p["cut"])')], "not the infections"),
    ],
)
def test_an_intervention_must_act_on_both_the_people_and_the_counts(tmp_path, replacements, message):
    model = hivjax.load_study(written(tmp_path, changed(*replacements))).model
    faults = [*model.about.faults, *Audit(model).contradictions()]
    assert message in faults[0] if message else not faults
    is_unread = message == "cut changes nothing"
    with pytest.raises(hivjax.InputError, match="cut can have no effect") if is_unread else contextlib.nullcontext():
        read_scenarios({"cut": 0.5}, model.futures)


def test_a_policy_too_fast_for_the_fits_steps_gets_shorter_ones(tmp_path):
    fast = changed(('"infected": infections}', '"infected": infections - 20 * p["cut"] * people["infected"]}'))
    projector = Projector(hivjax.load_study(written(tmp_path, fast)).model)
    scenario = projector.futures.scenario("cure", {"cut": 1, "start_year": 2000, "horizon": 2})
    (arms,) = projector({"rate": np.array([0.3])}, [scenario])
    at_start = prevalence(0.3 * 20)
    left = at_start * np.exp(-20 * np.arange(3))  # nobody is infected from then on
    exact = left / (left + 1 - at_start)
    np.testing.assert_allclose(arms["policy"]["prevalence"][0, -3:], exact, atol=1e-6)


def test_a_model_with_its_own_data_takes_nothing_from_the_default_study(tmp_path):
    written(tmp_path)
    files = {"priors": tmp_path / "priors.toml", "prevalence": tmp_path / "data.csv"}
    study = hivjax.load_study(model=f"{tmp_path}/mine.py:Logistic", **files)
    assert study.art is None and study.name == "data-Logistic" and not study.recipe.warnings


def test_groups_add_up_to_the_strata_of_the_data(tmp_path):
    model = changed(
        ("first_date = 1980", 'first_date = 1980; groups = [("female", 15, 24), ("female", 25, 49), ("male", 15, 49)]'),
        ('0.999, "infected": 0.001', 'jnp.array([0.9, 0.8, 1.7]), "infected": jnp.array([0.1, 0.2, 0.3])'),
        ('"deaths": 0', '"deaths": jnp.zeros(3)'),
    )
    model = hivjax.load_study(written(tmp_path, model)).model
    strata = [Stratum("both", 15, 49, 1990.5), Stratum("female", 15, 49, 1990.5, "antenatal")]
    strata.append(Stratum("female", 15, 24, 1985.1))
    np.testing.assert_allclose(calls.simulate(model, {"rate": 0.0}, strata).values, [0.6 / 4, 0.3 / 2, 0.1])
    assert "do not add up" in calls.cannot_predict(model, Stratum("male", 15, 24, 1990.5))
    assert "starts in 1980" in calls.cannot_predict(model, Stratum("male", 15, 49, 1979.5))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            '"infected": infections}',
            '"infected": jnp.ones(2) * infections}',
            r"line 16: vector_field.*\(2,\).* be \(\)",
        ),
        ('"infected": infections}', '"infcted": infections}', "returns 'infcted'.*Did you mean 'infected'"),
        (', "deaths": 0', "", "line 12: counts does not return 'deaths'"),
        ('"deaths": 0', '"deaths": jnp.zeros(3)', r"'deaths' with the shape \(3,\)"),
        ('p["rate"] * (1', 'p["beta"] * (1', r"line 13, in counts: p\['beta'\] is not among.*give it a prior"),
        ('p["rate"] * (1', '(0.1 if year > 1990 else p["rate"]) * (1', "line 13.*jnp.where"),
        ('p["rate"] * (1', '__import__("math").exp(p["rate"]) * (1', "line 13.*Use jax.numpy"),
        ('{"susceptible": 0.999, "infected": 0.001}', "[0.999, 0.001]", "must return a dict"),
        ("import hivjax", "import hivjax, my_helpers", "line 2, when the file is run.*must stand alone"),
        ("first_date = 1980", "first_date = = 1980", "line 5.*SyntaxError"),
        ("first_date = 1980", "", "first_date is missing"),
        ("first_date = 1980", "first_date = 1980; groups = [('both', 15, None)]", "add up to both sexes aged 15-49"),
        ("def vector_field", "def field", "no method vector_field"),
        ("(hivjax.CompartmentalModel)", "", "derives from hivjax.DeclaredModel or"),
        ("class Logistic", "class Logistik", "no class 'Logistic'.*Logistik"),
        ('hivjax.Parameter("growth per year", 0.3)', "0.3", "parameters is missing or wrong"),
        ('{"cut": hivjax', '{"horizon": hivjax', "'horizon' is in use"),
        ("0.5, 0, 1)", "50, 0, 1)", "default of cut, 50, is outside its range"),
        ("0.5, 0, 1)", "0.5, 0.1, 1)", "an intervention is 0 when it is off"),
        ("parameters = {", 'parameters = {"more": hivjax.Parameter("", 1), ', "no prior for more"),
    ],
)
def test_a_mistake_is_named_with_its_place_and_cure(tmp_path, old, new, message):
    with pytest.raises(hivjax.InputError, match=message):
        hivjax.load_study(written(tmp_path, changed((old, new))))


def test_a_study_must_name_the_class(tmp_path):
    with pytest.raises(hivjax.InputError, match="Name a file and a class"):
        hivjax.load_study(written(tmp_path, name="mine.py"))


def test_check_finds_a_gradient_that_is_nan_where_the_likelihood_is_not(command, tmp_path):
    hidden = 'jnp.where(p["rate"] > 0.3, p["rate"] + jnp.sqrt(p["rate"] - 0.3) / 100, p["rate"]) * (1'
    model = changed(('p["rate"] * (1', hidden), ("jnp.log(2)", "jnp.log(-2)"))
    said = command("check", written(tmp_path, model), "--out", tmp_path, status=3)
    assert "NaN or infinity for doubling_time" in said
    assert "is NaN or infinite" in said and "with respect to rate" in said


def test_the_example_is_short_passes_its_check_and_solves_its_equations(command, tmp_path):
    assert len((EXAMPLE / "r_logistic.py").read_text().splitlines()) < 100
    assert "can be fitted" in command("check", EXAMPLE / "study.toml", "--out", tmp_path)

    def change(year, y):
        """Before ART, at the parameters' defaults."""
        r = np.exp(np.log(0.5) - np.log(0.5 / 0.09) / (1 + np.exp(-0.2 * (year - 1995))))
        infections, onward = r * y[1:].sum() / y.sum() * y[0], y[1:] * [4.167, 0.2193, 0.2174, 0.2396, 0.9736]
        return np.array([0.0512 * y.sum(), infections, *onward[:-1]]) - [infections, *onward] - y / 35

    start = [1 - np.exp(-8), np.exp(-8), 0, 0, 0, 0]
    end = integrate.solve_ivp(change, (1975, 1995.5), start, rtol=1e-10, atol=1e-13).y[:, -1]
    row = next(csv.DictReader(io.StringIO(command("simulate", EXAMPLE / "study.toml").replace(" ", "\n"))))
    assert float(row["prevalence_1995"]) == pytest.approx(end[1:].sum() / end.sum(), rel=1e-5)
