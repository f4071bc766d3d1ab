"""Counts that contradict a model's equations are named, and no way in which people come and go is mistaken for that."""

import runpy
from pathlib import Path
from typing import NamedTuple

import clinic
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

from hivjax import CompartmentalModel, Parameter
from hivjax.models.user.audit import balance
from hivjax.models.user.compartmental import adapting, checks

EXAMPLES = Path(__file__).parents[2] / "examples"


def contradictions(kind):
    return balance.contradictions(adapting.equations_of(kind, checks.checked(kind, "the test"), flows=()))


class Demography(NamedTuple):
    """Rates are per year. None of it is in `counts`."""

    size: float = 1e6
    entry: str = "births"
    ageing: float = 1 / 35
    migration: float = 0.0  # net, whatever a person's status
    infected_migrants: float = 0.0  # for each person at the start
    entrant_prevalence: float = 0.0  # as a share of the adults'
    other_deaths: float = 0.0  # among the infected alone
    cure: float = 0.0
    seeding: float = 0.0  # for one year
    hiv_death: float = 0.2


demographies = st.builds(
    Demography,
    size=st.sampled_from([1.0, 100.0, 3e7]),
    entry=st.sampled_from(["births", "constant", "replacement", "uninfected mothers"]),
    ageing=st.floats(0, 0.03),
    migration=st.floats(-0.1, 0.1),
    infected_migrants=st.floats(0, 0.01),
    entrant_prevalence=st.floats(0, 0.3),
    other_deaths=st.floats(0, 0.02),
    cure=st.floats(0, 0.3),
    seeding=st.floats(0, 0.01),
    hiv_death=st.floats(0.15, 1),
)


def model_with(d: Demography, mistake: str = "", declared: bool = False) -> type[CompartmentalModel]:
    """Two sexes; early and late infection, and ART."""

    def flows(year, x, p, with_policy=True):
        infected = x["early"] + x["late"] + x["art"]
        rate = p["transmission"] * (1 - p["prevention"] * with_policy) * jnp.array([1.3, 0.7])
        rate *= 1 - p["decline"] * (year > 2000)
        infectious = (x["early"] + p["late_ratio"] * x["late"] + p["on_art_ratio"] * x["art"]) / (x["S"] + infected)
        on_art = p["art_death"] * x["art"]
        return rate * infectious[::-1] * x["S"], d.hiv_death * (1 - p["care"] * with_policy) * x["late"], on_art

    class Made(CompartmentalModel):
        first_date = 1980
        groups = [("female", 15, 49), ("male", 15, 49)]
        parameters = {
            "transmission": Parameter("", 0.4),
            "decline": Parameter("", 0, highest=1),
            "on_art_ratio": Parameter("", 0.3),
            "late_ratio": Parameter("", 2),
            "art_death": Parameter("", 0.02),
            "background": Parameter("", 0.01),
            "treatment": Parameter("", 0.3),
        }
        interventions = {name: Parameter("", 0.1, highest=1) for name in ("prevention", "care", "border", "cure")}

        def initial_state(self, p):
            half = jnp.full(2, d.size / 2)
            return {"S": 0.999 * half, "early": 0.001 * half, "late": 0 * half, "art": 0 * half}

        def counts(self, year, x, p):
            p = {**p, "decline": 0} if mistake == "decline not counted" else p
            p = {**p, "on_art_ratio": 0} if mistake == "infections from the treated not counted" else p
            infections = flows(year, x, p, mistake != "prevention not counted")[0]
            _, late, on_art = flows(year, x, p, mistake != "care not counted")
            infections = {
                "half the infections": infections / 2,
                "twice the infections": 2 * infections,
                "incidence for infections": infections / x["S"] / 10,
                "sexes swapped": infections[::-1],
            }.get(mistake, infections)
            deaths = {
                "ten times the deaths": 10 * (late + on_art),
                "twice the untreated deaths": 2 * late + on_art,
                "no untreated deaths": on_art,
                "half the deaths on ART": late + on_art / 2,
            }.get(mistake, late + on_art)
            infected = x["early"] + x["late"] + x["art"] * (mistake != "treated not infected")
            found = {"susceptible": x["S"], "infected": infected, "infections": infections, "deaths": deaths}
            return found | ({"infected_departures": d.other_deaths * infected} if declared else {})

        def vector_field(self, year, x, p):
            infections, late, on_art = flows(year, x, p, mistake != "policies only counted")
            infected = x["early"] + x["late"] + x["art"]
            everyone, leaving = x["S"] + infected, d.ageing + p["background"] - d.migration
            entrants = {
                "births": 0.04 * everyone,
                "constant": 0.02 * d.size,
                "replacement": (d.ageing + p["background"]) * everyone + late + on_art,
                "uninfected mothers": 0.03 * x["S"],
            }[d.entry]
            from_mothers = 0.04 * d.entrant_prevalence * (infected - (1 - p["on_art_ratio"]) * x["art"])
            from_mothers *= 1 - p["prevention"] / 2
            arriving = from_mothers + d.infected_migrants * d.size * (1 - p["border"])
            seeded = d.seeding * x["S"] * ((year > 1985) & (year < 1986))
            cured, starts = (d.cure + p["cure"]) * x["art"], p["treatment"] * x["late"]
            taken = infections * (mistake != "susceptible keep the infected")
            return {
                "S": entrants - from_mothers - taken - seeded + cured - leaving * x["S"],
                "early": infections + seeded + arriving - (0.15 + leaving + d.other_deaths) * x["early"],
                "late": 0.15 * x["early"] - late - starts - (leaving + d.other_deaths) * x["late"],
                "art": starts - on_art - cured - (leaving + d.other_deaths) * x["art"],
            }

    return Made


MISTAKES = {
    "half the infections": "the number infected moves by 2 for each one of the infections",
    "twice the infections": "the number infected moves by 0.5 for each one of the infections",
    "incidence for infections": "for each one of the infections",
    "decline not counted": "the number infected moves by 0.59 for each one of the infections",
    "infections from the treated not counted": "for each one of the infections",
    "sexes swapped": "not in the groups",
    "ten times the deaths": "when art_death changes, the number infected falls by 0.1 for each one of the deaths",
    "half the deaths on ART": "when art_death changes, the number infected falls by 2 for each one of the deaths",
    "twice the untreated deaths": "for each person in late[",
    "no untreated deaths": "people leave late[",
    "treated not infected": "in infected if they move to another compartment",
    "susceptible keep the infected": "the number susceptible falls by 0 for",
    "prevention not counted": "the intervention prevention changes the number infected, but not",
    "care not counted": "the intervention care changes the number infected, but not",
    "policies only counted": "under the intervention prevention, the number infected moves by 0 for",
}
unshrunk = {"phases": [Phase.explicit, Phase.generate]}  # each example is compiled


@settings(max_examples=3, **unshrunk)
@given(demographies)
@example(Demography(entrant_prevalence=0.3, entry="replacement", migration=-0.1))
def test_no_demography_is_taken_for_a_contradiction(demography):
    assert not contradictions(model_with(demography))


@pytest.mark.parametrize(
    "mistake",
    [
        pytest.param(
            name, marks=() if name in ("half the infections", "twice the untreated deaths") else pytest.mark.slow
        )
        for name in MISTAKES
    ],
)
def test_a_mistake_in_counts_is_named(mistake):
    (fault,) = contradictions(model_with(Demography(), mistake))
    assert MISTAKES[mistake] in fault


@pytest.mark.slow
@settings(max_examples=25, **unshrunk)
@given(demographies, st.sampled_from(sorted(MISTAKES.keys() - {"no untreated deaths"})))
def test_a_mistake_is_found_in_any_demography_and_none_without_it(demography, mistake):
    """Deaths that are left out, and whose places go to the susceptible, cannot be told from cures."""
    assert not contradictions(model_with(demography))
    assert contradictions(model_with(demography, mistake))


@pytest.mark.slow
def test_the_infected_may_leave_at_any_rate_if_that_is_declared():
    leaving = Demography(other_deaths=0.3)
    assert "infected_departures" in contradictions(model_with(leaving))[0]
    assert not contradictions(model_with(leaving, declared=True))


class InProportions(CompartmentalModel):
    """The places of the dead go to everyone, and a fifth are infected from the start."""

    first_date = 2000
    parameters = {"rate": Parameter("", 0.3), "death": Parameter("", 0.1)}

    def initial_state(self, p):
        return {"prevalence": 0.2}

    def counts(self, year, x, p):
        i = x["prevalence"]
        return {"susceptible": 1 - i, "infected": i, "infections": p["rate"] * i * (1 - i), "deaths": p["death"] * i}

    def vector_field(self, year, x, p):
        now = self.counts(year, x, p)
        return {"prevalence": now["infections"] - now["deaths"] * now["susceptible"]}


class InLogs(InProportions):
    may_be_negative = ["log"]

    def initial_state(self, p):
        return {"log": np.log(0.001)}

    def counts(self, year, x, p):
        return super().counts(year, {"prevalence": jnp.exp(x["log"])}, p)

    def vector_field(self, year, x, p):
        now = self.counts(year, x, p)
        return {"log": (now["infections"] - now["deaths"]) / now["infected"]}


class SharedOut(InProportions):
    """It has no sexes, and gives women a larger share of the infections than of the infected."""

    groups = [("female", 15, 49), ("male", 15, 49)]

    def counts(self, year, x, p):
        shares = {"susceptible": 0.5, "infected": 0.55, "infections": 0.65, "deaths": 0.5}
        return {name: n * jnp.array([shares[name], 1 - shares[name]]) for name, n in super().counts(year, x, p).items()}

    def vector_field(self, year, x, p):
        return InProportions().vector_field(year, x, p)


@pytest.mark.parametrize("kind", [InProportions, InLogs, SharedOut, clinic.Clinic])
def test_other_ways_of_writing_a_sound_model_pass(kind):
    assert not contradictions(kind)


def test_the_example_with_half_its_infections_and_ten_times_its_deaths_is_named():
    sound = runpy.run_path(str(EXAMPLES / "counts" / "cascade.py"))["Cascade"]

    class Wrong(sound):
        def counts(self, year, people, p):
            now = super().counts(year, people, p)
            return now | {"infections": now["infections"] / 2, "deaths": 10 * now["deaths"]}

        def vector_field(self, year, people, p):
            return sound().vector_field(year, people, p)

    assert "moves by 2 for each one of the infections" in contradictions(Wrong)[0]


@pytest.mark.parametrize(
    ("susceptible", "said"),
    [
        (lambda x, p: x["S"] + x["P"], None),
        (lambda x, p: x["S"], "prep moves people to a compartment that is in neither"),
        (lambda x, p: (x["S"] + x["P"]) * (1 - p["prep"]), r"prep changes susceptible + infected at once"),
    ],
)
def test_an_intervention_may_not_hide_people(susceptible, said):
    class Prep(CompartmentalModel):
        first_date = 1980
        parameters = {"force": Parameter("", 0.02)}
        interventions = {"prep": Parameter("", 0.1, highest=1)}

        def initial_state(self, p):
            return {"S": 990_000.0, "P": 0.0, "I": 10_000.0, "starts_so_far": 0.0}

        def counts(self, year, x, p):
            flows = {"infections": p["force"] * (x["S"] + 0.1 * x["P"]), "deaths": 0.1 * x["I"]}
            return {"susceptible": susceptible(x, p), "infected": x["I"], **flows}

        def vector_field(self, year, x, p):
            flows, starting = self.counts(year, x, p), p["prep"] * x["S"]
            return {
                "S": 30_000 - (0.02 + p["force"]) * x["S"] - starting,
                "P": starting - (0.02 + 0.1 * p["force"]) * x["P"],
                "I": flows["infections"] - flows["deaths"] - 0.02 * x["I"],
                "starts_so_far": starting,
            }

    found = contradictions(Prep)
    assert said in found[0] if said else not found
