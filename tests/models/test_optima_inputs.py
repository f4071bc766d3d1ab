"""The model's own tables, and the kinds of observation that it needs; and what Swaziland's values cannot check."""

import io
import json
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats

import hivjax
from hivjax.inputs.options import DataOptions
from hivjax.inputs.preview import preview
from hivjax.inputs.reading.text import Source
from hivjax.models import calls
from hivjax.models.counting import Simulation
from hivjax.models.optima import Optima
from hivjax.models.optima.people import People
from hivjax.results.result import new_result

pytestmark = pytest.mark.xdist_group("optima-inputs")

DATA = Path(__file__).parents[2] / "data"
ROWS = """source,year,sex,age_min,age_max,subpopulation,prevalence,count,lower,upper,se
survey,2005,female,15,49,,0.25,,,,0.01
survey,2006,female,,,fsw,0.5,,,,0.05
diagnosed,2007,both,15,49,,0.4,,,,0.024
on_art,2008,both,0,,,,"20,000",,,10%
plhiv,2008,both,0,,,,100000,50000,200000,
"""


@pytest.fixture
def rows(tmp_path):
    (path := tmp_path / "rows.csv").write_text(ROWS)
    return path


def test_counts_have_their_errors_on_the_log_scale(rows):
    study, modelled = (
        hivjax.load_study("swaziland", prevalence=rows, country="Swaziland"),
        np.array([0.2, 0.6, 0.5, 25_000, 90_000]),
    )
    shares = stats.norm.logpdf(special.logit([0.25, 0.5, 0.4]), special.logit(modelled[:3]), [0.01 / 0.1875, 0.2, 0.1])
    counts = stats.norm.logpdf(np.log([20_000, 100_000]), np.log(modelled[3:]), [0.1, np.log(4) / 3.919928])
    value, gradient = jax.jit(jax.value_and_grad(lambda x: study.log_likelihood(Simulation(x, jnp.array(True)))))(
        modelled
    )
    assert value == pytest.approx(shares.sum() + counts.sum())
    assert gradient[3] == pytest.approx(np.log(0.8) / 0.1**2 / 25_000)


def test_a_model_without_them_leaves_such_rows_out(rows):
    study = hivjax.load_study("south-africa", prevalence=rows, country="South Africa")
    assert [each.value for each in study.observations] == [0.25]
    assert "no named subpopulations" in str(study.data_notes) and "does not give the people on ART" in str(
        study.data_notes
    )


def test_the_printed_table_keeps_subpopulations_and_counts(rows):
    table = pd.read_csv(io.StringIO(preview(str(rows), None, DataOptions())[0]))
    assert table["subpopulation"][1] == "fsw" and table["count"][3] == 20_000 and np.isnan(table["prevalence"][3])


@pytest.mark.parametrize(
    "old, new, note",
    [
        ("fsw", "PWID", "no subpopulation 'PWID'"),
        ("female,15", "female,18", "do not divide"),
        ("2005", "1995", "starts in 2000"),
    ],
)
def test_what_the_model_cannot_predict_is_left_out_with_the_reason(rows, old, new, note):
    rows.write_text(ROWS.replace(old, new))
    study = hivjax.load_study("swaziland", prevalence=rows, country="Swaziland")
    assert len(study.observations) == 4 and note in str(study.data_notes)


@pytest.fixture
def copied(tmp_path):
    for folder in ("studies", "swaziland", "optima"):
        shutil.copytree(DATA / folder, tmp_path / folder)

    def load(table, old, new):
        path = tmp_path / table
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new, 1))
        return hivjax.load_study(tmp_path / "studies" / "swaziland.toml")

    return load


def test_a_result_carries_its_tables(copied, tmp_path):
    recipe = copied("swaziland/series.csv", "3040", "9000").recipe
    summary = {"inputs": {name: {"file": source.path.name} for name, source in recipe.sources.items()}}
    result = new_result(xr.DataTree(), summary, recipe)
    shutil.rmtree(tmp_path / "swaziland")
    assert calls.refined(result.study.model).tables.size[-2] == 9000 and Optima().tables.size[-2] == 3040
    assert "second-hand" in json.dumps(result.study.caveats)


@pytest.mark.parametrize(
    "table, old, new, message",
    [
        (
            "swaziland/series.csv",
            "FSW,2011,0.85",
            "FSW,2011,85",
            r"series\.csv, row \d+: condom_commercial is 85.*write 0\.85",
        ),
        ("swaziland/series.csv", "size,FSW,2000,3040,,C.1\n", "", "FSW has 0 rows of size"),
        ("swaziland/series.csv", "sti,FSW", "stis,FSW", "Did you mean 'sti'"),
        ("swaziland/links.csv", "MAD,FSW", "FSW,MAD", "FSW is female"),
        ("swaziland/links.csv", "birth,FAD,INF,1,reconstructed,C.17\n", "", "FAD has a birth rate, but no birth link"),
        ("swaziland/populations.csv", "MSM,", "fsw,", "row 15: the population needs a short name"),
        ("swaziland/links.csv", "exchange,FSW,FAD,0.05", "exchange,FAD,FSW,1", "people would leave FSW at"),
        ("swaziland/populations.csv", "MSM,", "All,", "'All' means everyone"),
        ("optima/constants.csv", "sti_increase", "#", "no row for sti_increase"),
        ("studies/swaziland.toml", "links =", "link =", "Did you mean 'links'"),
        ("studies/swaziland.toml", '"optima"', '"eaton-hallett"', "takes no tables of its own"),
    ],
)
def test_a_wrong_table_is_explained(copied, table, old, new, message):
    with pytest.raises(hivjax.InputError, match=message):
        copied(table, old, new)


def test_a_study_that_borrows_a_table_says_so(copied):
    study = copied("studies/swaziland.toml", "links =", "# links =")
    assert "those of 'swaziland'" in study.caveats[-1] and study.caveats[-1].endswith(": links")


def at_the_start(model):
    """The people, what is happening to them, and their rate of change."""

    def run():
        p, epidemic = {name: jnp.zeros(1) for name in model.parameters}, model.epidemic
        people, now = epidemic.at_the_start(p), epidemic.conditions(p, model.about.first_date)
        events = epidemic.dynamics.events(people, now)
        return people, events, epidemic.dynamics.change(people, now, events), epidemic.dynamics.quality_of_life(people)

    return jax.device_get(jax.jit(run)())


def test_injectors_have_the_force_of_infection_of_the_paper_and_newcomers_make_them_grow():
    values = {"size": 1000, "prevalence": 0.2, "injections": 200, "sharing": 0.1, "cleaning": 0.4, "methadone": 0.2}
    tables = {
        "populations": "population,sex,age_min,age_max,replenished\nPWID,both,15,49,yes\n",
        "series": "quantity,population,year,value\ngrowth,,2000,0.03\n"
        + "".join(f"{k},,2000,{x}\n" for k, x in values.items()),
        "links": "link,from,to,value\ninjecting,PWID,PWID,1\n",
        "constants": Optima.about.inputs["constants"].read_text(),
    }
    model = calls.prepared(Optima(), tables={name: Source(Path(name), x) for name, x in tables.items()})
    people, events, change, qalys = at_the_start(model)

    stages = np.array([1 / 0.245, 1 / 0.51, 1 / 0.51, 2])
    stages /= stages.sum()
    escape = (1 - (1 - 0.75 * 0.4) * 0.003 * 0.2 * stages @ [4, 1, 1, 3.8]) ** ((1 - 0.95 * 0.2) * 200 * 0.1)
    assert events.acquired / people.susceptible == pytest.approx(-np.log(escape), rel=1e-9)
    assert isinstance(change, People) and sum(x.sum() for x in change) == pytest.approx(30)
    dying = 200 * (0.0145 + 0.01 + stages @ [0.000515, 0.00128, 0.011, 0.5])
    assert sum(x.sum() for x in change[1:]) == pytest.approx(events.acquired.sum() - dying)
    assert qalys == pytest.approx(800 * 0.86 + 200 * stages @ [0.72, 0.57, 0.43, 0.14])
