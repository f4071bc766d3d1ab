"""Each kind of flow and output, against a closed form."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from declaring import at, measured, model_of
from scipy import interpolate, linalg

import hivjax
from hivjax import DeclaredModel, Parameter
from hivjax.declare import (
    EVERYONE,
    Ageing,
    Diagnosed,
    Entry,
    Exit,
    HivDeath,
    Infected,
    Infection,
    Move,
    OnArt,
    OverTheYear,
    Progression,
    Ratio,
    Series,
    Share,
    Total,
    Transition,
    Treatment,
    Uninfected,
    by,
    random_walk,
    same,
    spline,
    table,
)
from hivjax.models import calls
from hivjax.surveillance import ArtHistory, Observation

ADULTS = ("both", 15, None)


class BackCalculation(DeclaredModel):
    """No uninfected: 1,000 infections a year, which are diagnosed early or late."""

    first_date, ages = 2000, "15+"
    dimensions = {"stage": ["early", "late"]}
    compartments = {"undiagnosed": Infected("stage"), "known": Diagnosed()}
    parameters = {"incidence": Parameter("a year", 1000), "testing": Parameter("when early", 0.3)}
    outputs = {
        "late_share": Share(Total("diagnoses", stage="late"), "diagnoses"),
        "early_to_late": Ratio(Total("undiagnosed", stage="early"), Total("undiagnosed", stage="late")),
        "years_unaware": OverTheYear("undiagnosed"),
    }

    def initial_state(self, p):
        return {}

    def flows(self, year, people, p):
        return {
            "infections": Entry("undiagnosed", p["incidence"], into={"stage": "early"}, are_infections=True),
            "progression": Progression("undiagnosed", "stage", 0.2),
            "diagnoses": Transition("undiagnosed", "known", by(stage={"late": 1.0, "early": p["testing"]})),
        }


def undiagnosed(years):
    """The people in each stage, and their person-years so far."""
    rates = np.zeros((5, 5))
    rates[0, 0], rates[1, 0], rates[1, 1], rates[0, 4], rates[2, 0], rates[3, 1] = -0.5, 0.2, -1.0, 1000, 1, 1
    return linalg.expm(rates * years)[:4, 4].reshape(2, 2)


def test_events_are_counted_over_the_year_and_people_at_its_middle():
    model, years = model_of(BackCalculation, refinement=4), undiagnosed(2)[1] - undiagnosed(1)[1]
    diagnoses, (early, late) = years * [0.3, 1.0], undiagnosed(1.5)[0]
    ratios = model.about.ratios
    expected = {
        ("diagnoses", ""): diagnoses.sum(),
        ("diagnoses", "late"): diagnoses[1],
        ("undiagnosed", "stage=early"): early,
        ("infections", ""): 1000,
        ("plhiv", ""): 1500,
        ("diagnosed", ""): 1 - (early + late) / 1500,
        ("years_unaware", ""): years.sum(),
        (ratios["late_share"], ""): diagnoses[1] / diagnoses.sum(),
        (ratios["early_to_late"], ""): early / late,
    }
    found = measured(model, [at(2001.5, *key, ADULTS) for key in expected])
    np.testing.assert_allclose(found, list(expected.values()), rtol=1e-5)
    assert abs((0.3 * early + late) / diagnoses.sum() - 1) > 0.005  # so the rate at mid-year would not have passed


@pytest.mark.parametrize(
    ("stratum", "why"),
    [
        (at(2005.5, "prevalence", who=ADULTS), "does not give the prevalence"),
        (at(2005.5, "hiv_deaths", who=ADULTS), "does not give the HIV deaths"),
        (at(2000.25, "diagnoses", who=ADULTS), "lacks a part of that year's events"),
        (at(2005.5, "diagnoses"), r"groups \(both sexes 15\+\) do not add up"),
        (at(2005.5, "diagnoses", who=("male", 15, None)), "do not add up"),
        (at(2005.5, "diagnoses", "aids", ADULTS), r"no stratum 'aids' \(it has stage: early, late\)"),
        (at(2005.5, "known", "late", ADULTS), "count of known is not by stage"),
    ],
)
def test_what_the_model_does_not_count_is_refused_and_not_given_as_zero(stratum, why):
    with pytest.raises(ValueError, match=why):
        raise ValueError(calls.cannot_predict(model_of(BackCalculation), stratum))


def test_a_model_without_the_uninfected_is_fitted_to_diagnoses_by_stage(tmp_path):
    """With a gamma prior on incidence and Poisson counts, the posterior is a gamma too."""
    years, per_infection = np.arange(2001, 2009), np.diff([undiagnosed(x)[1] for x in range(1, 10)], axis=0) * [0.3, 1]
    counts = np.random.default_rng(0).poisson(0.05 * per_infection)
    rows = pd.DataFrame({"year": years.repeat(2), "subpopulation": ["early", "late"] * 8, "count": counts.ravel()})
    study = hivjax.load_study(
        model=BackCalculation,
        prevalence=rows.assign(source="diagnoses", sex="both", age_min=15, age_max=None),
        priors={"incidence": {"distribution": "gamma", "shape": 4, "rate": 0.1}, "testing": 0.3},
        terms=[{"source": "diagnoses", "family": "poisson"}],
    )
    result = hivjax.fit(study, tmp_path, sampler="imis", ess=4000)
    shape, rate, found = 4 + counts.sum(), 0.1 + per_infection.sum() / 1000, result.draws()["incidence"]
    assert result.converged and (tmp_path / "report.html").exists()
    assert (found.mean(), found.std()) == pytest.approx((shape / rate, shape**0.5 / rate), abs=0.06 * shape**0.5 / rate)


class Demography(DeclaredModel):
    """Linear, so that a matrix exponential solves it."""

    first_date = 2000
    dimensions = {"sex": ["men", "women"], "age": ["15-24", "25-49"], "risk": ["low", "high"], "strain": ["a", "b"]}
    compartments = {"well": Uninfected("age", "sex", "risk"), "ill": Infected("sex", "strain", "age")}
    parameters = {"share_a": Parameter("of infections", 0.7), "force": Parameter("by sex", 0.1, dims=("sex",))}

    def initial_state(self, p):
        return {"well": table([[[10, 20], [30, 40]], [[50, 60], [70, 80]]], sex=["women", "men"], **BY_AGE_AND_RISK)}

    def flows(self, year, people, p):
        strains = by(strain={"b": 1 - p["share_a"], "a": p["share_a"]})
        return {
            "entrants": Entry("well", by(sex={"women": 5}, otherwise=3), into={"age": "15-24", "risk": "high"}),
            "ageing": Ageing(),
            "settling": Move("well", 0.25, where={"risk": "high"}, into={"risk": "low"}),
            "other_deaths": Exit(EVERYONE, 0.02, where={"age": "25-49"}),
            "infections": Infection("well", "ill", p["force"], where={"risk": "high"}, into={"strain": strains}),
            "deaths": HivDeath("ill", by(strain={"a": 0.3, "b": 0.1})),
        }


BY_AGE_AND_RISK = {"age": ["15-24", "25-49"], "risk": ["low", "high"]}


@pytest.mark.parametrize(("sex", "start", "entrants", "force"), [("female", 10, 5, 0.2), ("male", 50, 3, 0.05)])
def test_people_keep_their_labels_whatever_the_order_of_dimensions(sex, start, entrants, force):
    rates = np.zeros((9, 9))  # young and old, each low, high, strain a and strain b; and a constant

    def move(origin, destination, rate):
        rates[origin, origin] -= rate
        if destination is not None:
            rates[destination, origin] += rate

    for first in (0, 4):
        for origin, destination, rate in ((1, 0, 0.25), (1, 2, 0.7 * force), (1, 3, 0.3 * force)):
            move(first + origin, first + destination, rate)
        move(first + 2, None, 0.3)
        move(first + 3, None, 0.1)
    for young in range(4):
        move(young, young + 4, 1 / 10)
        move(young + 4, None, 1 / 25 + 0.02)
    rates[1, 8] = entrants
    expected = linalg.expm(6 * rates) @ [start, start + 10, 0, 0, start + 20, start + 30, 0, 0, 1]
    cells = [("well", "low"), ("well", "high"), ("ill", "a"), ("ill", "b")]
    strata = [at(2006.0, *cell, (sex, *ages)) for ages in ((15, 24), (25, 49)) for cell in cells]
    np.testing.assert_allclose(measured(model_of(Demography), strata, force=[0.05, 0.2]), expected[:8], rtol=1e-5)


class TwoGroups(DeclaredModel):
    first_date = 2000
    dimensions = {"sex": ["female", "male"], "risk": ["low", "high"]}
    compartments = {"S": Uninfected("sex", "risk"), "I": Infected("sex", "risk")}
    parameters = {"beta": Parameter("rate", 0.5)}

    def initial_state(self, p):
        return {"S": table([[90, 5], [70, 20]], **self.dimensions), "I": table([[10, 5], [10, 10]], **self.dimensions)}

    def flows(self, year, people, p):
        risks = table([[0.8, 0.2], [0.4, 0.6]], risk=["low", "high"], partner_risk=["low", "high"])
        force = p["beta"] * people.exposure(1, [1 - same(sex=["female", "male"]), risks])
        return {"infections": Infection("S", "I", force)}

    def counts(self, year, people, p):
        return {"at_random": people["S"] * people.exposure(by(risk={"low": 1, "high": 3}))}


def test_a_row_of_the_mixing_matrix_is_of_one_persons_partners():
    who = [(sex, 15, 49) for sex in ("female", "male")]
    strata = [at(2000 + 1e-7, "incidence", risk, each) for each in who for risk in ("low", "high")]
    found = measured(model_of(TwoGroups), [*strata, at(2000 + 1e-7, "at_random")])
    on_women, on_men = (0.5 * np.array([[0.8, 0.2], [0.4, 0.6]]) @ x for x in ([1 / 8, 1 / 3], [1 / 10, 1 / 2]))
    np.testing.assert_allclose(found, [*on_women, *on_men, 185 * (20 + 3 * 15) / 220], rtol=1e-5)


def treated(number):
    class Treated(DeclaredModel):
        first_date = 2000
        dimensions = {"stage": ["early", "late"]}
        compartments = {"well": Uninfected(), "untreated": Infected("stage"), "on_art": OnArt()}
        parameters = {"dropout": Parameter("rate", 0.2)}

        def initial_state(self, p):
            return {"well": 8000, "untreated": by(stage={"early": 1000, "late": 1000})}

        def flows(self, year, people, p):
            return {
                "entrants": Entry("well", 500),
                "starts": Treatment("untreated", "on_art", number, priority=by(stage={"early": 0, "late": 1})),
                "stops": Transition("on_art", "untreated", p["dropout"], into={"stage": "late"}),
            }

    return Treated


def test_art_follows_reported_numbers_until_nobody_is_left_to_start():
    model = model_of(treated(Series({2002: 0, 2006: 400, 2010: 400, 2012: 5000})), refinement=2)
    strata = [at(date, "on_art") for date in (2001.0, 2003.0, 2006.0, 2009.0, 2020.0)]
    *on_art, early, late = measured(model, [*strata, at(2020.0, "untreated", "early"), at(2020.0, "untreated", "late")])
    # At last everyone eligible starts at the fastest rate, 4, and stops at 0.2.
    assert on_art == pytest.approx([0, 100, 400, 400, 1000 * 4 / 4.2], abs=0.01)
    assert (early, late) == pytest.approx((1000, 1000 * 0.2 / 4.2))


def test_art_follows_the_studys_file_as_the_population_grows():
    art = ArtHistory(np.array([2003.0, 2007.0]), np.array([0.0, 0.04]), ())
    found = measured(model_of(treated(None), art=art), [at(date, "on_art") for date in (2005.0, 2010.0)])
    np.testing.assert_allclose(found, [0.02 * 12_500, 0.04 * 15_000], rtol=1e-5)


def test_a_series_dates_need_not_be_those_of_steps():
    found = measured(
        model_of(treated(Series({2002.1: 0, 2005 + 1 / 3: 400}))), [at(x, "on_art") for x in (2002.6, 2005.6)]
    )
    np.testing.assert_allclose(found, [400 * 0.5 / (3 + 1 / 3 - 0.1), 400], rtol=1e-6)


class WithChildren(DeclaredModel):
    first_date, number = 2000, staticmethod(lambda year, people: None)
    dimensions = {"age": ["0-14", "15+"]}
    compartments = {"well": Uninfected("age"), "untreated": Infected("age"), "on_art": OnArt("age")}
    parameters = {"force": Parameter("rate", 0.05)}

    def initial_state(self, p):
        people = by(age={"0-14": 4000, "15+": 6000})
        return {"well": 0.8 * people, "untreated": 0.2 * people}

    def flows(self, year, people, p):
        starts = Treatment("untreated", "on_art", self.number(year, people))
        return {"infections": Infection("well", "untreated", p["force"]), "starts": starts}


def test_an_art_file_is_of_adults():
    model = model_of(WithChildren, art=ArtHistory(np.array([2003.0, 2007.0]), np.array([0.0, 0.04]), ()))
    found = measured(model, [at(2008.0, "on_art", who=who) for who in (ADULTS, ("both", 0, 14))])
    np.testing.assert_allclose(found, [0.04 * 6000, 0], rtol=1e-6)


def test_a_number_on_art_may_depend_on_the_date_and_the_people():
    class Share(WithChildren):
        number = staticmethod(lambda year, people: 0.05 * (year - 2000) * people.infected.sum())

    (found,) = measured(model_of(Share, adults=(2000, 1e6)), [at(2010.0, "art_coverage", who=("both", 0, None))])
    assert found == pytest.approx(0.5, rel=1e-5)


def test_numbers_on_art_that_cannot_be_what_is_meant_are_refused_or_reported():
    with pytest.raises(hivjax.InputError, match="is 50 already in 2000, when nobody is on ART"):
        model_of(treated(Series({2005: 50, 2010: 400})))
    kind = treated(Series({2002: 0, 2006: 400, 2010: 400, 2012: 5000}))
    with pytest.raises(hivjax.InputError, match=r"\[population\] would rescale"):
        model_of(kind, adults=(2000, 1e6))
    for last, misses in ((2010.0, 0), (2020.0, 1)):
        model = model_of(kind, observed=[Observation("on_art", at(last, "on_art"), 400)])
        said = model.misfits({"dropout": np.full(3, 0.2)})
        assert len(said) == misses and all("against a number of 5,000" in each for each in said)


def test_a_pandas_table_is_taken_by_its_labels():
    frame = pd.DataFrame([[1, 2], [3, 4]], index=["male", "female"], columns=["low", "high"])
    assert table(frame, sex=["female", "male"], risk=["high", "low"]).values.tolist() == [[4, 3], [2, 1]]
    with pytest.raises(hivjax.InputError, match="'male' is not a label of risk"):
        table(frame, risk=["high", "low"], sex=["female", "male"])


def test_curves_in_time():
    years, knots, values = np.linspace(1980, 2030, 21), [1995, 2000, 2010, 2012], [1.0, -2.0, 0.5, 3.0]
    labelled = table(values, knot=knots)
    walk = np.interp(years, [1990, *knots], np.cumsum([0, *values]))
    curve = interpolate.make_interp_spline(knots, values, bc_type="clamped")(years.clip(1995, 2012))
    frame = Series(pd.DataFrame({"female": [4, 1], "male": [0, 2]}, [2010, 2000]), by="sex")
    for year, *expected in zip(jnp.array(years), walk, curve, np.interp(years, [2000, 2010], [1, 4]), strict=True):
        found = random_walk(year, labelled), spline(year, labelled), frame(year).sel(sex="female")
        np.testing.assert_allclose(found, expected, atol=1e-9)


class InArrays(hivjax.CompartmentalModel):
    first_date, groups = 2000, [("male", 15, 49), ("female", 15, 49)]
    dimensions = {"sex": ["female", "male"], "risk": ["low", "high"]}
    axes = dict.fromkeys(("S", "I", "susceptible", "infected"), ("sex", "risk"))
    parameters = {"force": Parameter("rate", 0.1)}
    outputs = {"notified": OverTheYear("infections"), "high_share": Share(Total("I", risk="high"), "I")}

    def initial_state(self, p):
        return {"S": jnp.array([[900.0, 100.0], [700.0, 300.0]]), "I": jnp.zeros((2, 2)), "clock": jnp.zeros(3)}

    def vector_field(self, year, people, p):
        infections = people["S"] * p["force"] * jnp.array([1, 5])
        return {"S": -infections, "I": infections, "clock": jnp.ones(3)}

    def counts(self, year, people, p):
        infections = self.vector_field(year, people, p)["I"].sum(axis=1)[::-1]
        return {"susceptible": people["S"], "infected": people["I"], "infections": infections, "deaths": jnp.zeros(2)}


def test_a_model_in_arrays_has_the_same_outputs_once_its_axes_are_named():
    def infected(years):
        return np.array([[900, 100], [700, 300]]) * -np.expm1(-np.array([0.1, 0.5]) * years)

    model, women = model_of(InArrays, refinement=2), ("female", 15, 49)
    strata = [at(2002.5, "prevalence", "high", women), at(2002.5, "notified", who=women), at(2002.5, "clock")]
    found = measured(model, [*strata, at(2002.5, model.about.ratios["high_share"])])
    expected = [infected(2.5)[0, 1] / 100, (infected(3) - infected(2))[0].sum(), 7.5]
    np.testing.assert_allclose(found, [*expected, infected(2.5)[:, 1].sum() / infected(2.5).sum()], rtol=1e-5)
    assert "clock is not by that sex" in calls.cannot_predict(model, at(2002.5, "clock", who=women))


def test_a_row_of_one_sex_is_of_that_sex_or_refused_where_the_groups_have_none():
    class Ungrouped(InArrays):
        groups = (("both", 15, 49),)

        def counts(self, year, people, p):
            return super().counts(year, people, p) | {"infections": 0.0, "deaths": 0.0}

    class OnlyCompartments(Ungrouped):
        axes = dict.fromkeys(("S", "I"), ("sex", "risk"))

        def counts(self, year, people, p):
            return {name: jnp.sum(x) for name, x in super().counts(year, people, p).items()}

    women, infected = ("female", 15, 49), [900, 100] @ -np.expm1(-np.array([0.1, 0.5]) * 2)
    assert measured(model_of(Ungrouped), [at(2002.0, "prevalence", who=women)]) == pytest.approx(infected / 1000, 1e-4)
    assert measured(model := model_of(OnlyCompartments), [at(2002.0, "I", who=women)]) == pytest.approx(infected, 1e-4)
    assert "do not add up" in calls.cannot_predict(model, at(2002.0, "prevalence", who=women))


def test_a_studys_population_scales_people_and_not_a_count_that_is_of_something_else():
    class WithALogRate(InArrays):
        may_be_negative = ["log_rate"]

        def counts(self, year, people, p):
            return super().counts(year, people, p) | {"log_rate": jnp.full(2, -3.0)}

    strata = [at(2002.0, "log_rate", who=("female", 15, 49)), at(2002.0, "population")]
    np.testing.assert_allclose(measured(model_of(WithALogRate, adults=(2001, 1e6)), strata), [-3, 1e6])
