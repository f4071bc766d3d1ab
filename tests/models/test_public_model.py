"""A subclass of `hivjax.Model` is a study's model, as a class or from its file."""

import jax
import pytest
from scipy.special import expit

import hivjax
from hivjax.models import calls

MODEL = """
import jax, hivjax
TOP = 2e5
class Growth(hivjax.Model):
    about = hivjax.About(first_date=1980, groups=[("both", 15, 49)], counts=["susceptible", "infected"])
    parameters = {"rate": hivjax.Parameter("growth a year", 0.3)}
    def run(self, values, dates, wanted):
        infected = TOP * jax.nn.sigmoid(values["rate"] * (dates - 2000))
        return self.select(wanted, dates, susceptible=1e6 - infected, infected=infected)
"""


def test_it_is_loaded_and_a_change_to_it_is_seen(tmp_path):
    (tmp_path / "growth.py").write_text(MODEL)
    (tmp_path / "priors.toml").write_text("rate = { distribution = 'uniform', low = 0, high = 1 }")
    (tmp_path / "data.csv").write_text(
        "source,year,sex,age_min,age_max,prevalence,se\nsurvey,2004,both,15,49,0.15,0.01"
    )
    (path := tmp_path / "study.toml").write_text(
        "model = 'growth.py:Growth'\npriors = 'priors.toml'\ndata.prevalence = 'data.csv'"
    )
    exec(MODEL, names := {})
    for study in (hivjax.load_study(path), hivjax.load_study(path, model=names["Growth"])):
        found = jax.jit(lambda values, study=study: calls.simulate(study.model, values, study.strata).values)(
            {"rate": 0.2}
        )
        assert found[0] == pytest.approx(0.2 * expit(0.2 * 4.5))
    names["TOP"] = 3e5
    with pytest.raises(hivjax.InputError, match="no longer computes what it did"):
        hivjax.fit(study)
    with pytest.raises(hivjax.InputError, match="needs `about"):
        hivjax.load_study(path, model=type("Empty", (hivjax.Model,), {}))
