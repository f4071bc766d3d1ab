"""A wrong declaration is refused with its line and the cure."""

import re

import pytest

import hivjax
from hivjax.models.user import loading

MODEL = """\
import jax.numpy as jnp
import numpy as np
from hivjax import DeclaredModel, Parameter
from hivjax.declare import *

RISKS = ["low", "high"]
SHARES = by(risk={"low": 0.9, "high": 0.1})


class Mine(DeclaredModel):
    first_date = 1990
    dimensions = {"risk": RISKS, "stage": ["early", "late"], "age": ["15-24", "25-49"]}
    compartments = {
        "well": Uninfected("risk"),
        "ill": Infected("risk", "stage"),
    }
    parameters = {"beta": Parameter("rate", 0.3)}
    outputs = {"late_share": Share(Total("ill", stage="late"), "ill")}

    def initial_state(self, p):
        return {"well": 1000 * SHARES, "ill": SHARES * by(stage={"early": 1}, otherwise=0)}

    def flows(self, year, people, p):
        force = p["beta"] * people.exposure(1, same(risk=RISKS))
        return {
            "entrants": Entry("well", 20, into={"risk": SHARES}),
            "infections": Infection("well", "ill", force, into={"stage": "early"}),
            "progression": Progression("ill", "stage", 0.2),
            "deaths": HivDeath("ill", 0.3, where={"stage": "late"}),
        }
"""


def loaded(folder, text):
    (folder / "mine.py").write_text(text)
    return loading.model_class(*loading.read_model("mine.py:Mine", folder, "the test"))


def test_the_model_without_a_mistake_is_taken(tmp_path):
    assert {"susceptible", "infected", "infections", "deaths", "ill"} <= set(loaded(tmp_path, MODEL).about.counts)


@pytest.mark.parametrize(
    ("old", "new", "line", "said"),
    [
        (
            'where={"stage": "late"}',
            'where={"stage": "lat"}',
            29,
            "'lat' is not a label of stage. Did you mean 'late'?",
        ),
        ('"high": 0.1', '"hgh": 0.1', 7, "'hgh' is not a label of risk. Did you mean 'high'?"),
        ("0.3, where", 'by(stage={"late": 0.3}), where', 29, "no value for 'early' of stage"),
        ('"well", "ill", force', '"well", "sick", force', 27, "leads to 'sick', which is not a compartment"),
        ('"well", "ill", force', '"well", None, force', 27, "leads to None, which is not a compartment"),
        (', into={"stage": "early"}', "", 27, "does not say where along it people arrive. Add into={'stage': 'early'}"),
        ("0.3, where", "np.array([0.1, 0.3]), where", 29, "has the shape (2,), but no labels"),
        ("0.3, where", '{"late": 0.3}, where', 29, "is a dict. Name its dimension"),
        ("0.3, where", "-0.3, where", 29, "its rate is negative"),
        (
            '"ill", force',
            '"ill", force * by(stage={"early": 1, "late": 2})',
            27,
            "its rate is by stage, but 'well' is not",
        ),
        ('"stage", 0.2', '"stage", by(stage={"early": 0.2, "late": 0.3})', 28, "'late', which is the last label"),
        (
            "same(risk=RISKS)",
            "table([[0.8, 0.4], [0.2, 0.6]], risk=RISKS, partner_risk=RISKS)",
            24,
            "add up to 1.2, and not",
        ),
        ("same(risk=RISKS)", 'p["beta"] * same(risk=RISKS)', 24, "and not to 1"),
        ('p["beta"] * people', '(people["well"] + people["ill"]).sum() * people', 24, "counted once for each label"),
        (
            'p["beta"] * people',
            '(0.8 * people["ill"] + people["well"].sum()).sum() * people',
            24,
            "once for each label",
        ),
        ('Entry("well", 20', 'Entry("well", Series({2000: 20})', 26, "Call it with the date"),
        ('"low": 0.9', '"low": 0.5', 26, "must add up to 1"),
        ("1000 * SHARES", "1000", 20, "how the people in 'well' are divided by risk"),
        ('{"well": 1000', '{"wel": 1000', 20, "Did you mean 'well'?"),
        ('Uninfected("risk")', 'Uninfected("risks")', 14, "Did you mean 'risk'?"),
        ('"deaths": HivDeath', '"deaths": Exit', 29, "hivjax's for all deaths from HIV: each HivDeath"),
        ('HivDeath("ill"', "HivDeath(EVERYONE", 29, "'well' is not by that"),
        ('"entrants":', '"ill":', 26, "the name 'ill' is used twice"),
        ('"entrants":', '"prevalence":', 26, "another use for the name 'prevalence'"),
        ('p["beta"] * people', 'jnp.exp(people["well"]) * people', 24, "Write it as in apply(jnp.exp, rate)"),
        ('p["beta"] * people', 'people["well"][0] * people', 24, "selected by label"),
        ('p["beta"] * people', 'p["bta"] * people', 24, "Did you mean 'beta'?"),
        ("same(risk=RISKS)", 'same(stage=["early", "late"])', 24, "not every compartment is by stage"),
        ("exposure(1,", 'exposure({"well": 1},', 24, "'well', which is no compartment with HIV"),
        ('Total("ill", stage', 'Total("well", stage', 18, "well is not by stage. It is by risk."),
        ('"progression": Progression("ill", "stage", 0.2)', '"ageing": Ageing()', 28, "no compartment is by age"),
        ('        "ill": Inf', '        "spare": Infected("risk"), "ill": Inf', 15, "no flow leads to or from 'spare'"),
    ],
)
def test_a_mistake_is_named_with_its_line_and_cure(tmp_path, old, new, line, said):
    assert MODEL.count(old) == 1
    with pytest.raises(hivjax.InputError, match=rf"mine\.py, line {line}\b.*{re.escape(said)}"):
        loaded(tmp_path, MODEL.replace(old, new))


def test_a_misspelt_attribute_is_not_passed_over(tmp_path):
    with pytest.raises(hivjax.InputError, match=r"does not read Mine\.fertilty\. Did you mean 'fertility'"):
        loaded(tmp_path, MODEL.replace("first_date = 1990", "first_date, fertilty = 1990, 1.0"))


def test_a_model_past_the_limit_is_refused_before_any_array_is_made(tmp_path):
    with pytest.raises(hivjax.InputError, match=r"3,000,000,000,000 compartments.*limit is 10,000"):
        loaded(tmp_path, MODEL.replace('{"risk": RISKS,', '{"risk": range(10**12),'))
