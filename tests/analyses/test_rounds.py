"""Two rounds side by side: each estimate's move, and each difference in the data and the inputs."""

import dataclasses
from pathlib import Path

import districts
import numpy as np
import pandas as pd
import pytest

import hivjax
from hivjax.analyses.rounds_result import write_rounds
from hivjax.inputs.formats.province import Area
from hivjax.inputs.reading.text import Source
from hivjax.models.epp_asm import table
from hivjax.models.epp_asm.differences import differences
from hivjax.results.nation.estimates import added
from hivjax.studies.differences import other_changes, row_changes

STORED = Path(__file__).parents[1] / "stored"


def test_each_estimate_moves_by_what_changed_and_different_data_get_no_bayes_factor(tmp_path):
    """Hills is found to have twice the adults, and its first survey is withdrawn."""
    old = districts.estimates()
    hills = districts.study_of("Hills", 800_000)
    hills = districts.made_up(hills.with_rows(hills.rows.iloc[1:]), old.regions["Hills"].draws())
    found = hivjax.compare_rounds(old, added({**old.regions, "Hills": hills}, 0, {}))
    rows = found.table.query("measure == 'plhiv' and year == 2000 and age_max == 49").set_index("region")
    assert rows["change"].to_dict() == pytest.approx(
        {old.summary["whole"]: rows["earlier_mean"]["Hills"], "Hills": rows["earlier_mean"]["Hills"], "Coast": 0}
    )
    assert found.data_changes[["region", "change"]].to_numpy().tolist() == [["Hills", "removed"]]
    assert "2000.5, 400000, and now 2000.5, 800000" in found.differences.set_index("region")["difference"]["Hills"]
    assert found.log_bayes_factor is None
    write_rounds(found, tmp_path)
    assert "+100.0% *" in (page := (tmp_path / "rounds.html").read_text()) and "no Bayes factor" in page
    assert len(pd.read_csv(tmp_path / "rounds.csv")) == len(found.table)


def test_fits_of_different_places_are_refused():
    def of(region, country):
        study = districts.study_of(region, districts.ADULTS[region])
        study = dataclasses.replace(study, data_notes=[f"a.PJNZ: {note}" for note in Area(country).notes])
        return districts.made_up(study, districts.posterior(4, 0))

    with pytest.raises(hivjax.InputError, match="is of Kenya, and the later of Uganda"):
        hivjax.compare_rounds(of("Hills", "Kenya"), of("Hills", "Uganda"))
    with pytest.raises(hivjax.InputError, match="is of Hills, and the later of Coast"):
        hivjax.compare_rounds(of("Hills", "Kenya"), of("Coast", "Kenya"))


def test_rows_are_matched_whatever_their_order():
    study = hivjax.load_study("arcadia")
    first, second, *rest = study.observations
    new = dataclasses.replace(first, stratum=first.stratum._replace(date=2019.5))
    found = row_changes(study.observations, [*rest[::-1], dataclasses.replace(second, value=0.5), new])
    assert {(x.change, x.date) for x in found} == {
        ("removed", first.stratum.date),
        ("changed", second.stratum.date),
        ("added", 2019.5),
    }
    assert len(found) == 3 and next(x.later for x in found if x.change == "changed").startswith("50%")
    held = hivjax.load_study("arcadia", fix={"art_count_factor": 1})
    assert [(kind, x.partition(":")[0]) for kind, x in other_changes(study, held)] == [("Priors", "art_count_factor")]


def test_the_inputs_that_differ_are_named_with_their_years():
    setting = hivjax.load_study("arcadia").model.setting
    years, old = setting.years, setting.figures
    new = {name: x.copy() for name, x in old.items()}
    new["population"][2015 - years[0] :] *= 1.02
    new["on_art"][2016 - years[0]] = [1000, 2000]
    new["spectrum_with_hiv"] *= 2  # a result of the file's, which the fit does not follow
    shorter = {name: x[1:] if table.INPUTS[name].yearly else x for name, x in new.items()}
    found = differences(*(Source(Path("a"), table.as_text(*x)) for x in ((years, old), (years[1:], shorter))))
    men, women = np.round(old["on_art"][2016 - years[0]])
    assert found == [
        f"the file's years: {years[0]}-{years[-1]}, and now {years[1]}-{years[-1]}",
        f"the nation's adults on ART: changed in 2016. In 2016, {men:,.0f} men and {women:,.0f} women became 1,000 men "
        "and 2,000 women",
        f"population: changed in 2015-{years[-1]}, by up to +2%",
    ]


def test_a_fit_against_itself_has_not_moved(command, tmp_path):
    fit = STORED / "format-2"
    found = hivjax.compare_rounds(fit, fit)
    assert found.log_bayes_factor[0] == 0 and not found.table["change"].any() and not len(found.differences)
    assert "The data are the same" in command("rounds", fit, fit, "--out", tmp_path)
