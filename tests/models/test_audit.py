"""People add up: a model that goes below zero, or has a parameter that cannot be estimated, is refused by name."""

import functools
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hivjax
from hivjax.calibration.model_faults import faults_in_posterior, fit_to_sample
from hivjax.calibration.prior_draws import draw_from_priors
from hivjax.models import MODELS, calls
from hivjax.models.user import loading
from hivjax.models.user.audit import Audit
from hivjax.priors.sites import with_fixed_values
from imisjax.runtime.parallel import Batched

EXAMPLES = Path(__file__).parents[2] / "examples"
# Made with transmission = 0.4, which halves in 1996.
SURVEYS = {1988: 0.0195, 1991: 0.0426, 1994: 0.0904, 1997: 0.1405, 2000: 0.1656, 2004: 0.2036, 2008: 0.2462}
PRIORS = """\
transmission = { distribution = "uniform", low = 0.2, high = 0.7 }
change_year = { distribution = "normal", mean = 1992, sd = 5, low = 1980 }
"""
SMOOTH = '(1 - 0.5 * jax.nn.sigmoid((year - p["change_year"]) / 0.25))'
EQUATIONS = f"""\
import jax, jax.numpy as jnp
from hivjax import CompartmentalModel, Parameter

class Mine(CompartmentalModel):
    first_date = 1980
    parameters = {{"transmission": Parameter("at the start", 0.35), "change_year": Parameter("when it halves", 1995)}}

    def initial_state(self, p):
        return {{"susceptible": 0.998, "untreated": 0.002, "treated": 0.0}}

    def counts(self, year, x, p):
        infected = x["untreated"] + x["treated"]
        rate = p["transmission"] * {SMOOTH}
        infections = rate * x["untreated"] / (x["susceptible"] + infected) * x["susceptible"]
        deaths = 0.1 * x["untreated"]
        return {{"susceptible": x["susceptible"], "infected": infected, "infections": infections, "deaths": deaths}}

    def vector_field(self, year, x, p):
        now = self.counts(year, x, p)
        adults = now["susceptible"] + now["infected"]
        starts = 0.0
        return {{
            "susceptible": 0.03 * adults - now["infections"] - 0.02 * x["susceptible"],
            "untreated": now["infections"] - now["deaths"] - starts - 0.02 * x["untreated"],
            "treated": starts - 0.02 * x["treated"],
        }}
"""
CURVE = """\
import jax, jax.numpy as jnp
from hivjax import About, Model, Parameter

class Mine(Model):
    about = About(("susceptible", "infected", "infections", "deaths"), 1980, [("both", 15, 49)])
    parameters = {"transmission": Parameter("growth", 0.35), "change_year": Parameter("midpoint", 1995)}

    def run(self, p, dates, wanted):
        risen = jax.nn.sigmoid(p["transmission"] * (dates - p["change_year"]))
        infected = 3e5 * risen
        infections = infected * (p["transmission"] * (1 - risen) + 0.12)
        deaths = 0.1 * infected
        people = {"susceptible": 1e6 - infected, "infected": infected}
        return self.select(wanted, dates, **people, infections=infections, deaths=deaths)
"""
UNREAD = ('parameters = {"', 'parameters = {"idle": Parameter("", 1), "')


def written(folder, model, *replacements, priors=PRIORS):
    for old, new in replacements:
        assert old in model
        model = model.replace(old, new)
    rows = "".join(f"survey,{year},both,15-49,{x},5000\n" for year, x in SURVEYS.items())
    (folder / "data.csv").write_text("source,year,sex,age_group,prevalence,n\n" + rows)
    (folder / "mine.py").write_text(model)
    idle = 'idle = { distribution = "uniform", low = 0, high = 2 }\n' if '"idle"' in model else ""
    (folder / "priors.toml").write_text(priors + idle)
    (folder / "study.toml").write_text("model = 'mine.py:Mine'\npriors = 'priors.toml'\ndata.prevalence = 'data.csv'\n")
    return folder / "study.toml"


def outrunning(start):
    """ART starts that follow a target, whether or not anyone is left to start."""
    return "starts = 0.0", f'starts = 2 * (jnp.clip(0.1 * (year - {start}), 0, 0.9) * adults - x["treated"])'


class Draining(hivjax.CompartmentalModel):
    """Of 1,000 untreated, a fixed number start ART each year. So none is left after 1000 / starts years."""

    first_date = 2000
    parameters = {"starts": hivjax.Parameter("a year", 10), "rate": hivjax.Parameter("of recovery, a year", 1)}
    interventions = {"more": hivjax.Parameter("starts a year", 10), "cut": hivjax.Parameter("in visits", 0.5)}
    may_be_negative = ["drift"]

    def initial_state(self, p):
        return {"susceptible": 9000.0, "untreated": 1000.0, "treated": 0.0, "ill": 1.0, "drift": 0.0}

    def counts(self, year, x, p):
        found = {"susceptible": x["susceptible"], "infected": x["untreated"] + x["treated"], "infections": 0}
        return found | {"deaths": -1e-9, "visits": (1 - p["cut"]) * x["susceptible"]}  # the first is rounding

    def vector_field(self, year, x, p):
        starts = p["starts"] + p["more"]
        return {"susceptible": 0, "untreated": -starts, "treated": starts, "ill": -p["rate"] * x["ill"], "drift": -1}


@functools.cache
def draining():
    model = loading.model_class(*loading.read_model(Draining, Path(), "the test"))()
    return model, Audit(model)


def draws_of(starts, rate=1.0):
    return {"starts": np.array(starts), "rate": np.full(len(starts), rate)}


yearly_starts = st.lists(st.integers(1, 120).map(lambda x: x + 0.37), min_size=1, max_size=30)


@settings(max_examples=50)
@given(yearly_starts, st.floats(0, 8))
def test_just_the_draws_that_run_out_of_people_are_found_with_their_date(starts, rate):
    found, _ = draining()[1].in_the_past(draws_of(starts, rate), 2000, 2020)
    emptied = 2000 + 1000 / np.array(starts)
    assert (found.share if found else 0) == np.mean(emptied < 2020)
    if found:
        assert (found.first, found.cause, found.others) == ("the compartment untreated goes below zero", "flow", [])
        assert 0 <= found.date - emptied.min() <= 1 / 16 + 1e-4


@settings(max_examples=50)
@given(yearly_starts.map(lambda x: [each / 2 for each in x]), st.integers(0, 100), st.sampled_from([0, 0.5, 1, 1.01]))
def test_a_scenario_is_refused_just_when_some_draw_goes_below_zero(starts, more, cut):
    model, audit = draining()
    scenario = model.futures.scenario("mine", {"more": more, "cut": cut, "start_year": 2010, "horizon": 10})
    if cut <= 1 and 20 * max(starts) + 10 * more < 1000:
        return audit.require_sound(draws_of(starts), scenario)
    culprit = "count visits" if cut > 1 else "compartment untreated"
    with pytest.raises(hivjax.InputError, match=f"Scenario 'mine' cannot be projected: the {culprit} goes below zero"):
        audit.require_sound(draws_of(starts), scenario)


def test_a_budgets_levels_by_year_are_audited():
    model, audit = draining()
    scenario = model.futures.scenario("budget", {"start_year": 2010, "horizon": 10})
    more = np.zeros((10, 2))
    more[5:, 1] = 400  # 850 are left in 2015, and then 410 start each year
    found = audit.under(draws_of([10.0, 10.0]), scenario, {"more": more})
    assert found and (found.share, found.date) == (0.5, 2017.125)


def test_starts_that_outrun_the_untreated_fail_the_check_and_the_fit(command, tmp_path):
    study = written(tmp_path, EQUATIONS, outrunning(2000))
    said = command("check", study, "--out", tmp_path, status=3)
    assert "compartment untreated goes below zero" in said and "the count deaths goes below zero" in said
    assert "go on taking people from it when it is empty" in said
    assert "compartment untreated goes below zero" in command("fit", study, "--out", tmp_path / "fit", status=2)
    assert not (tmp_path / "fit" / "checkpoint").exists()


@pytest.mark.slow
def test_starts_that_outrun_them_only_after_the_data_fail_the_check_and_the_projection(command, tmp_path):
    study = written(tmp_path, EQUATIONS, outrunning(2015))
    said = command("check", study, "--out", tmp_path, status=3)
    assert "projected with no policy, the compartment untreated goes below zero" in said
    result = hivjax.fit(study, tmp_path / "fit", sampler="imis", ess=1000)
    assert result.converged
    assert result.summary["parameters"]["transmission"]["mean"] == pytest.approx(0.4, abs=0.005)
    assert result.summary["parameters"]["change_year"]["mean"] == pytest.approx(1996, abs=0.2)
    assert "compartment untreated goes below zero" in command("project", tmp_path / "fit", status=2)


@pytest.mark.slow
def test_a_posterior_below_zero_fails_its_verdict_though_little_of_the_prior_is(tmp_path):
    near_the_truth = 'deaths = 0.1 * x["untreated"]\n        tests = jnp.abs(p["transmission"] - 0.4) - 0.02'
    changes = (
        ('deaths = 0.1 * x["untreated"]', near_the_truth),
        ('"deaths": deaths', '"deaths": deaths, "tests": tests'),
    )
    with pytest.warns(match="the count tests goes below zero in 100% of the posterior's draws"):
        assert not hivjax.fit(written(tmp_path, EQUATIONS, *changes), sampler="imis", ess=1000).converged


def test_a_step_and_an_unread_parameter_are_named_with_their_cures(tmp_path):
    study = written(tmp_path, EQUATIONS, (SMOOTH, 'jnp.where(year > p["change_year"], 0.5, 1.0)'), UNREAD)
    with pytest.raises(hivjax.InputError, match=r"reads idle, .*remove it.* change_year acts only through a step.*Smo"):
        hivjax.fit(study, sampler="imis")


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        [],
        [(SMOOTH, 'jnp.clip(1 - 0.1 * (year - jnp.maximum(p["change_year"], 1997)), 0.5, 1)')],  # flat in most draws
        [UNREAD, ("    def counts", '    def derived(self, p):\n        return {"x": p["idle"]}\n\n    def counts')],
    ],
)
def test_sound_equations_pass(tmp_path, changes):
    assert not hivjax.check(written(tmp_path, EQUATIONS, *changes)).problems


@pytest.mark.slow
def test_a_parameter_that_is_fixed_may_be_unread_or_a_step(tmp_path):
    study = written(tmp_path, EQUATIONS, (SMOOTH, 'jnp.where(year > p["change_year"], 0.5, 1.0)'), UNREAD)
    fit_to_sample(hivjax.load_study(study, fix={"idle": 1, "change_year": 1996}))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ([], None),
        ([("risen = jax", 'risen = jnp.where(dates < 0, jnp.sqrt(-p["transmission"]), 0) + jax')], "gradient .* NaN"),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ([("infected = 3e5 * risen", "infected = 3e5 * risen + 500 * (dates - 1980)")], None),  # migrants
                ([("+ 0.12)", "- 0.1)")], "the count infections goes below zero"),
                ([("0.1 * infected", "1.0 * infected")], "infected grows faster than infections and deaths allow"),
                ([("infections=infections", "infections=infections / 2")], "infected grows faster"),
                ([UNREAD], "nothing in the model reads idle"),
                ([('p["change_year"]))', 'jnp.round(p["change_year"])))')], "change_year acts only through a step"),
                (
                    [("3e5 * risen", "3e5 * jax.lax.while_loop(lambda x: x.max() > 1, jnp.sqrt, risen)")],
                    "cannot take the gradient",
                ),
            ]
        ),
    ],
)
def test_a_subclass_of_model_is_checked_too(tmp_path, changes, message):
    problems = hivjax.check(written(tmp_path, CURVE, *changes)).problems
    assert re.search(message, " ".join(problems)) if message else not problems


POLICIES = """
from hivjax import Lever, Policies, timing
from hivjax.policy.scenario import usual

class Cuts(Policies):
    levers, example = {"cut": Lever("in infections", highest=2)}, {"cut": 0.5}
    timing, earliest, outputs = timing(2010, 5), 2005, usual("annual_incidence", "infections")

    def course(self, p, settings, scenario):
        infections = jnp.ones((len(scenario.years), 1)) * 1000 * p["idle"] * (1 - settings["cut"])
        return {"infections": infections, "annual_incidence": infections / 1e6, "deaths": 0 * infections}

Mine.policies = Cuts()
"""


@pytest.mark.slow
def test_the_policies_of_a_subclass_of_model_are_audited_by_their_outputs(tmp_path):
    study = hivjax.load_study(written(tmp_path, CURVE + POLICIES, UNREAD))
    assert not hivjax.check(study).problems
    draws = {"transmission": np.array([0.3]), "change_year": np.array([1995.0]), "idle": np.array([1.0])}
    with pytest.raises(hivjax.InputError, match=r"the output \w+ goes below zero"):
        Audit(study.model).require_sound(draws, study.model.futures.scenario("too much", {"cut": 1.5}))


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_people_add_up_in_the_bundled_models(name):
    """In the draws from the prior that come nearest to the data."""
    study = hivjax.load_study(MODELS[name].about.default_study)
    prior = draw_from_priors(study.priors, np.random.default_rng(0), 240)
    draws = with_fixed_values(study.priors, {str(key): x.to_numpy()[0] for key, x in prior.items()})
    model = study.model
    fit = Batched(lambda x: study.log_likelihood(calls.simulate(model, x, study.strata), x), costly=True, quickly=True)(
        draws
    )
    best = {key: x[np.argsort(-fit)[:24]] for key, x in draws.items()}
    model.about = model.about._replace(untested=True)
    assert Audit(model).in_the_past(best, 1985, max(x.date for x in study.strata)) == (None, [])


def test_a_bundled_model_is_not_run_by_the_audit():
    study = hivjax.load_study("south-africa")
    assert faults_in_posterior(study, {}) == [] and Audit(study.model).contradictions() == []


@pytest.mark.parametrize(
    ("model", "old", "new", "message"),
    [
        (EQUATIONS, "1995)}", '1995, dims=("k",))}; dimensions = {"k": range(10**5)}', "change_year has 100,000"),
        (EQUATIONS, "1995)}", '1995, dims=("k", "j"))}; dimensions = dict(k=range(999), j=range(999))', "998,001"),
        (EQUATIONS, "1995)}", '1995)}; dimensions = {"k": range(10**12)}', "dimension k has 1,000,000,000,000"),
        (EQUATIONS, "1995)}", '1995), **{f"x{i}": Parameter("", 1) for i in range(10**4)}}', "10,002 elements"),
        (EQUATIONS, '"treated": 0.0', '"treated": jnp.zeros(10**9)', "compartments, and the limit is 100,000"),
        (EQUATIONS, "first_date = 1980", "first_date = 1980; steps_per_year = 10**9", "Lower it to 10,000"),
        (CURVE, "49)])", '49)], dimensions={"k": range(10**9)})', "dimension k has .* limit is 10,000"),
    ],
    ids=["vector", "array", "dimension", "parameters", "compartments", "steps", "subclass of Model"],
)
def test_a_huge_model_is_refused_as_it_is_loaded(tmp_path, model, old, new, message):
    with pytest.raises(hivjax.InputError, match=message):
        hivjax.load_study(written(tmp_path, model, (old, new)))


def test_too_many_numbers_to_estimate_are_refused_before_anything_is_compiled(tmp_path):
    vector = ("1995)}", '1995), "idle": Parameter("", 1, dims=("k",))}; dimensions = {"k": range(999)}')
    study = hivjax.load_study(written(tmp_path, EQUATIONS, vector))
    for job in (hivjax.check, hivjax.fit):
        with pytest.raises(hivjax.InputError, match=r"1,001 numbers to estimate, of which idle has 999.* is 1,000"):
            job(study)


@pytest.mark.slow
@pytest.mark.parametrize(
    "prior",
    [
        '"gamma", shape = 0.001, rate = 0.001',
        '"inverse_gamma", shape = 0.001, scale = 0.001',
        '"gamma", shape = 0.01, rate = 0.01',
    ],
)
def test_a_vague_prior_for_the_dispersion_passes_the_check(tmp_path, prior):
    shutil.copytree(EXAMPLES / "counts", tmp_path, dirs_exist_ok=True)
    others = (tmp_path / "priors.toml").read_text().partition("dispersion =")[0]
    (tmp_path / "priors.toml").write_text(others + f"dispersion = {{ distribution = {prior} }}\n")
    assert not hivjax.check(tmp_path / "study.toml").problems
