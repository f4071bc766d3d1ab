"""R0 of declared models, against closed forms; and how it and the diagram reach a fit."""

import json
import runpy
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from real_files import DATASETS

import hivjax
from hivjax import DeclaredModel, InputError, Parameter
from hivjax.declare import (
    EVERYONE,
    Diagnosed,
    Entry,
    Exit,
    HivDeath,
    Infected,
    Infection,
    Move,
    OnArt,
    Progression,
    Series,
    Transition,
    Treatment,
    Uninfected,
    by,
    same,
    table,
)
from hivjax.models.user import loading
from hivjax.models.user.declared import next_generation

SEXES, RISKS = ["female", "male"], ["low", "middle", "high"]
SURVEYS = pd.DataFrame({"source": "survey", "year": [1995, 2000], "sex": "both", "age_min": 15, "age_max": 49})
SURVEYS = SURVEYS.assign(prevalence=[0.025, 0.06], se=0.01)
INDEPENDENT = DATASETS.parent / "cases" / "cascade" / "independent.py"


class Simple(DeclaredModel):
    """Its R0 is beta / 0.1. A tenth of the `adults` are the seed, so R0 is wrong unless they are put back."""

    first_date = 1990
    compartments = {"well": Uninfected(), "ill": Infected()}
    parameters = {"beta": Parameter("transmission rate", 0.3)}
    adults, seed = 1e6, 0.1

    def initial_state(self, p):
        return {"well": (1 - self.seed) * self.adults, "ill": self.seed * self.adults}

    def force(self, year, people, p):
        return p["beta"] * people["ill"] / self.adults

    def others(self, year, people, p):
        return {"aids": HivDeath("ill", 0.1)}

    def flows(self, year, people, p):
        return {"caught": Infection("well", "ill", self.force(year, people, p)), **self.others(year, people, p)}


def variant(base=Simple, **attributes):
    return type("Variant", (base,), attributes)


def study_of(model, **priors):
    priors = {name: dist.Uniform(0.1, 0.9) for name in model.parameters} | priors
    return hivjax.load_study(model=model, prevalence=SURVEYS, priors=priors)


def r0_of(model, year=None, **values):
    return study_of(model).r0({"beta": 0.3} | values, year).to_numpy()


def test_stages_add_up_their_infections_among_those_who_survive():
    class Staged(Simple):
        dimensions = {"stage": [1, 2, 3]}
        compartments = {"well": Uninfected(), "ill": Infected("stage")}
        interventions = {"condoms": Parameter("cut in transmission", 0.5, highest=1)}

        def initial_state(self, p):
            return {"well": 900, "ill": by(stage={2: 100}, otherwise=0)}

        def flows(self, year, people, p):
            force = p["beta"] * (1 - p["condoms"]) * people.exposure(by(stage={1: 9, 2: 1, 3: 4}))
            return {
                "caught": Infection("well", "ill", force, into={"stage": 1}),
                "worse": Progression("ill", "stage", by(stage={1: 4, 2: 0.125})),
                "aids": HivDeath("ill", 0.5, where={"stage": 3}),
                "other": Exit(EVERYONE, 0.02),
            }

    beta, study = np.array([0.1, 0.3]), study_of(Staged)
    exact = beta * (9 / 4.02 + 4 / 4.02 * (1 / 0.145 + 0.125 / 0.145 * 4 / 0.52))
    assert study.r0({"beta": beta}).to_numpy() == pytest.approx(exact, rel=1e-9)
    assert study.simulate({"beta": beta}, [1991])["r0"].to_numpy() == pytest.approx(exact, rel=1e-9)


def test_two_sexes_give_the_geometric_mean():
    """Each sex has compartments of its own, and only the women's seed must go back to the women."""

    class Sexes(Simple):
        compartments = {"women": Uninfected(), "men": Uninfected(), "ill_women": Infected(), "ill_men": Infected()}

        def initial_state(self, p):
            return {"women": 400, "ill_women": 200, "men": 400}

        def flows(self, year, people, p):
            return {
                "of_women": Infection("women", "ill_women", 2 * p["beta"] * people["ill_men"] / 500),
                "of_men": Infection("men", "ill_men", p["beta"] * people["ill_women"] / 500),
                "women_dying": HivDeath("ill_women", 0.08),
                "men_dying": HivDeath("ill_men", 0.125),
            }

    assert r0_of(Sexes) == pytest.approx(np.sqrt(0.6 * 600 / 500 / 0.125 * 0.3 * 400 / 500 / 0.08), rel=1e-9)


class Risks(Simple):
    dimensions = {"risk": RISKS}
    compartments = {"well": Uninfected("risk"), "ill": Infected("risk")}
    parameters = Simple.parameters | {name: Parameter(name, 0.1, highest=1) for name in ("high", "like", "turnover")}

    def initial_state(self, p):
        people = 1e6 * table([0.7 - p["high"], 0.3, p["high"]], risk=RISKS)
        seed = by(risk={"high": 0.5}, otherwise=0)
        return {"well": people * (1 - seed), "ill": people * seed}

    def force(self, year, people, p):
        contacts = table([1, 3, 10], risk=RISKS)
        offered = contacts * people.everyone
        mixing = p["like"] * same(risk=RISKS) + (1 - p["like"]) * (offered / offered.sum()).of_partner()
        return p["beta"] * contacts * people.exposure(1, mixing)

    def others(self, year, people, p):
        rising = Move("ill", p["turnover"], where={"risk": "middle"}, into={"risk": "high"})
        return {"aids": HivDeath("ill", 0.1), "rising": rising}


@pytest.fixture(scope="module")
def by_risk():
    cases = {
        "proportionate": (0.1, 0, 0),
        "assortative": (0.1, 1, 0),
        "assortative, one empty": (0, 1, 0),
        "moving to the empty": (0, 0, 0.1),
    }
    values = dict(zip(("high", "like", "turnover"), np.array(list(cases.values())).T, strict=True))
    return dict(zip(cases, r0_of(Risks, **values), strict=True))


def test_proportionate_mixing_gives_the_mean_plus_the_variance_over_the_mean(by_risk):
    contacts = np.repeat([1, 3, 10], [6, 3, 1])
    assert by_risk["proportionate"] == pytest.approx(3 * (contacts.mean() + contacts.var() / contacts.mean()), rel=1e-9)


def test_groups_that_never_mix_give_the_largest_among_those_that_have_people(by_risk):
    assert [by_risk["assortative"], by_risk["assortative, one empty"]] == pytest.approx([3 * 10, 3 * 3], rel=1e-9)


def test_people_who_move_to_an_empty_stratum_infect_others_from_there(by_risk):
    partners = np.array([1 * 10, 3 * 5 + 0.5 * 10 * 10])  # in a lifetime, of someone infected at low or middle risk
    assert by_risk["moving to the empty"] == pytest.approx(0.3 * partners @ [0.7, 0.9] / 1.6, rel=1e-9)


@pytest.mark.parametrize(
    "force",
    [
        lambda ill, everyone: ill / everyone * (ill / ill),
        lambda ill, everyone: ill / everyone * (ill / (ill + 1e-9)),
        lambda ill, everyone: ill / everyone * jnp.exp(-20 * ill / everyone),
        lambda ill, everyone: ill / everyone + 0.01,
    ],
    ids=["0/0", "guarded", "saturating", "imports"],
)
def test_the_force_of_infection_is_taken_at_its_limit(force):
    model = variant(force=lambda _, year, people, p: p["beta"] * force(people["ill"], people.everyone))
    assert r0_of(model) == pytest.approx(3, rel=1e-6)


def test_entries_count_as_far_as_they_depend_on_those_with_hiv():
    def others(_, year, people, p):
        return {
            "aids": HivDeath("ill", 0.1),
            "from_mothers": Entry("ill", 50 + 0.01 * people["ill"], are_infections=True),
            "migrants": Entry("ill", 100 + 0.02 * people["ill"]),
            "recovery": Transition("ill", "well", 0.05),
        }

    assert r0_of(variant(others=others)) == pytest.approx((0.3 + 0.01) / (0.1 + 0.05 - 0.02), rel=1e-9)


def test_a_treatment_is_left_out_and_the_meaning_says_so():
    def others(_, year, people, p):
        starts = Treatment("ill", "treated", Series({1990: 0, 2000: 5000}))
        return {"aids": HivDeath("ill", 0.1), "starts": starts}

    found = study_of(variant(compartments=Simple.compartments | {"treated": OnArt()}, others=others)).r0({"beta": 0.3})
    assert float(found) == pytest.approx(3, rel=1e-9) and "nobody starting ART" in found.attrs["meaning"]


def test_the_rates_are_those_of_the_date_that_is_stated():
    study = study_of(variant(force=lambda *x: Series({1992: 0, 1994: 1})(x[1]) * Simple.force(*x)))
    first, later = study.r0({"beta": 0.3}), study.r0({"beta": 0.3}, year=1993)
    assert float(first) == 0 and "rates of 1990" in study.model.about.derived["r0"]
    assert float(later) == pytest.approx(1.5) and "population of 1990 and the rates of 1993" in later.attrs["meaning"]
    for year in (1980, [1993], np.nan):
        with pytest.raises(InputError, match="Give one date"):
            study.r0({"beta": 0.3}, year)


def test_people_who_never_leave_make_it_infinite_only_if_they_are_reached_and_infectious():
    class Trap(Simple):
        compartments = Simple.compartments | {"aware": Diagnosed(), "treated": OnArt()}
        parameters = Simple.parameters | {name: Parameter(name, 0.1) for name in ("testing", "left")}

        def force(self, year, people, p):
            return p["beta"] * people.exposure({"ill": 1, "aware": p["left"], "treated": 0})

        def others(self, year, people, p):
            circle = {"starts": Transition("aware", "treated", 0.7), "stops": Transition("treated", "aware", 0.13)}
            return {"aids": HivDeath("ill", 0.1), "tests": Transition("ill", "aware", p["testing"]), **circle}

    with pytest.warns(UserWarning, match="not a finite number in 2 of the 4 draws"):
        found = r0_of(Trap, testing=[0.2, 1e-12, 0, 0.2], left=[0.5, 0.5, 0.5, 0])
    assert found == pytest.approx([np.inf, np.inf, 3, 1], rel=1e-9)


def test_a_rate_with_no_limit_gives_no_number():
    with pytest.warns(UserWarning, match="no value if the rates have no limit"):
        assert np.isnan(r0_of(variant(force=lambda *x: jnp.sqrt(Simple.force(*x)))))


@pytest.mark.parametrize("cells", [5, 53])
def test_the_linear_algebra_agrees_with_numpy(cells):
    rng = np.random.default_rng(cells)
    moves, exits, starts = rng.exponential(size=(cells, cells)) ** 3, rng.random(cells), rng.random((cells, 3))
    leaving = np.diag(moves.sum(axis=0) + exits) - moves
    np.testing.assert_allclose(next_generation.time_spent(moves, exits, starts), np.linalg.solve(leaving, starts), 1e-9)
    assert next_generation.spectral_radius(moves) == pytest.approx(np.abs(np.linalg.eigvals(moves)).max(), rel=1e-9)


@pytest.mark.skipif(not INDEPENDENT.exists(), reason="the cascade's independent solver is not here")
def test_the_cascade_agrees_with_a_matrix_made_in_numpy():
    cascade = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "cascade" / "model.py"))["Cascade"]
    p = {name: float(x.default) for name, x in cascade.parameters.items()}
    change, start, force, _ = runpy.run_path(str(INDEPENDENT))["system"](p)
    free = np.zeros((2, 3, 2, 10))
    free[..., 0] = start.reshape(free.shape).sum(axis=-1)
    infected = np.flatnonzero(np.arange(120) % 10)

    def exact(year):
        """The slopes are taken by complex steps, which have no rounding error."""
        new, whole = np.zeros((2, 120, 120))
        for cell in infected:
            people = free.ravel() + 1e-20j * (np.arange(120) == cell)
            new[1::10, cell] = (force(year, people.reshape(free.shape)) * free[..., 0]).imag.ravel() * 1e20
            whole[:, cell] = change(year, people).imag * 1e20
        f, v = (x[np.ix_(infected, infected)] for x in (new, new - whole))
        return np.abs(np.linalg.eigvals(f @ np.linalg.inv(v))).max()

    study = study_of(cascade, **p | {"beta": dist.Uniform(0, 1)})
    assert [study.r0(p), study.r0(p, 2015)] == pytest.approx([exact(1985), exact(2015)], rel=1e-9)


def in_stages(count):
    def flows(_, year, people, p):
        return {
            "caught": Infection("well", "ill", p["beta"] * people.exposure(1), into={"stage": 0}),
            "worse": Progression("ill", "stage", 10),
            "aids": HivDeath("ill", 10, where={"stage": count - 1}),
        }

    compartments = {"well": Uninfected(), "ill": Infected("stage")}
    start = {"well": 1e6, "ill": by(stage={0: 10}, otherwise=0)}
    return variant(
        dimensions={"stage": range(count)}, compartments=compartments, flows=flows, initial_state=lambda *_: start
    )


def test_a_large_model_has_it_only_on_request_and_a_larger_one_is_refused():
    study = study_of(in_stages(400))
    assert "r0" not in study.model.about.derived and any("call study.r0" in note for note in study.data_notes)
    assert float(study.r0({"beta": 0.3})) == pytest.approx(0.3 * 400 / 10, rel=1e-9)
    with pytest.raises(InputError, match=r"2,001 compartments with HIV.*the limit for R0 is 2,000"):
        r0_of(in_stages(2001))


def test_a_model_without_transmission_or_flows_has_none(stored_once):
    study = study_of(variant(force=lambda _, year, people, p: p["beta"] / 10))
    assert not study.model.about.derived
    with pytest.raises(InputError, match="has no R0"):
        study.r0({"beta": 0.3})
    with pytest.raises(InputError, match=r"Its own r0_start.* study.simulate"):
        stored_once.study.r0({})
    with pytest.raises(InputError, match="Only a DeclaredModel has a diagram"):
        stored_once.study.diagram()


def test_a_users_own_r0_is_kept():
    study = study_of(variant(derived=lambda _, p: {"r0": 7 * p["beta"]}))
    assert study.model.derived({"beta": 0.3}) == pytest.approx({"r0": 2.1})
    assert float(study.r0({"beta": 0.3})) == pytest.approx(3)
    force = lambda _, year, people, p: p["r0"] / 10 * people.exposure(1)  # noqa: E731
    assert not study_of(variant(parameters={"r0": Parameter("R0", 3)}, force=force)).model.derived({"r0": 3.0})


def test_a_fit_has_r0_and_its_report_has_the_diagram_without_the_model(tmp_path, monkeypatch):
    study = study_of(variant(seed=0.01))
    assert "Compartments and flows" in study._repr_html_() and study.diagram()._repr_png_().startswith(b"\x89PNG")
    hivjax.fit(study, tmp_path, sampler="imis", ess=500)
    monkeypatch.setattr(loading, "_loaded", {})  # as in another process, which does not have the class
    result = hivjax.load_result(tmp_path)
    np.testing.assert_allclose(result.data["posterior"]["r0"], 10 * result.data["posterior"]["beta"], 1e-9)
    assert json.loads((tmp_path / "summary.json").read_text(encoding="utf-8"))["diagram"]["flows"] == [
        {"name": "caught", "kind": "infection", "source": "well", "target": "ill"},
        {"name": "aids", "kind": "hiv_death", "source": "ill", "target": None},
    ]
    page = result.page().html()
    assert 'alt="Compartments and flows"' in page and "Basic reproduction number, with the population and" in page


def test_an_infinite_r0_fails_neither_the_check_nor_the_fit():
    study = study_of(variant(seed=0.01, others=lambda *_: {}))
    found = hivjax.check(study)
    assert found.problems == [] and 'alt="Compartments and flows"' in found.page().html()
    result = hivjax.fit(study, sampler="imis", ess=500)
    assert result.converged and "r0" not in {*result.data["posterior"], *result.summary["derived"]}
    assert "stay infectious for ever" in result.summary["data_notes"][-1]
