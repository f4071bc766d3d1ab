"""UNAIDS's indicators and the chances of targets, against SciPy's solution of the same equations."""

from pathlib import Path

import districts
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hivjax
from hivjax.indicators import ALL_DEATHS
from hivjax.inputs.reading.text import Source
from hivjax.models import calls
from hivjax.models.epp_asm import table
from hivjax.studies.outputs import solved, with_indicators
from hivjax.surveillance import Stratum
from hivjax.targets import read_targets

STORED = Path(__file__).parents[1] / "stored"


def by_scipy(draws, adults, years):
    """One district's infections and deaths a year, and its people with HIV, each by draw and year."""

    def rates(well, ill):
        share = ill / (well + ill)
        return draws["transmission"] * np.exp(-draws["saturation"] * share) * share * well, draws["mortality"] * ill

    def change(_, state):
        well, ill = state.reshape(2, -1)
        new, deaths = rates(well, ill)
        return np.ravel([0.045 * (well + ill) - new - well / 35, new - deaths - ill / 35])

    seed, dates = np.exp(draws["log_seed"]), np.add([2000, *years], 0.5)
    found = solve_ivp(change, (1985, dates[-1]), np.ravel([1 - seed, seed]), t_eval=dates, rtol=1e-10, atol=1e-13)
    well, ill = found.y.reshape(2, len(seed), -1).swapaxes(1, 2)
    return np.array([*rates(well, ill), ill])[:, 1:].swapaxes(1, 2) * (adults / (well + ill)[0])[:, None]


def test_the_nations_indicators_and_chances_are_of_the_regions_summed_draw_by_draw():
    fit = districts.estimates()
    infections, deaths, plhiv = sum(
        by_scipy(result.draws(), districts.ADULTS[name], [2010, 2015, 2030]) for name, result in fit.paired.items()
    )
    found = fit.trajectories(years=[2015, 2030]).sel(sex="both", ages="15-49")
    change = infections[:, 1:] / infections[:, :1] - 1
    np.testing.assert_allclose(found["infections_change"], change, atol=1e-4)
    np.testing.assert_allclose(found["hiv_deaths_change"], deaths[:, 1:] / deaths[:, :1] - 1, atol=1e-4)
    np.testing.assert_allclose(found["incidence_prevalence_ratio"], (infections / plhiv)[:, 1:], rtol=1e-4)
    assert "incidence_mortality_ratio" not in found  # this model does not count the other deaths of people with HIV

    limit = np.sort(plhiv[:, 2])[15:17].mean()  # which 16 of the 64 draws are below
    targets = [
        f"PLHIV below {limit:,.0f} by 2030",
        f"plhiv above {limit:.0f} in 2030",
        "deaths fall 1% since 2015 by 2030",
    ]
    chances = hivjax.chances(fit, targets)
    assert list(chances["chance"]) == [0.25, 0.75, np.mean(deaths[:, 2] <= 0.99 * deaths[:, 1])]
    assert chances["mean"][2] == pytest.approx(np.mean(deaths[:, 2] / deaths[:, 1] - 1), abs=1e-4)


def test_a_single_fits_indicators_are_ratios_within_each_draw():
    figures = {
        ("infections", 2009): [9, 9],
        ("infections", 2010): [100, 400],
        ("infections", 2020): [50, 40],
        ("plhiv", 2020): [1000, 2000],
        (ALL_DEATHS, 2020): [25, 80],
    }
    strata = [Stratum("both", *ages, year + 0.5, name) for ages in ((15, None), (20, 24)) for name, year in figures]
    found, draws = with_indicators(strata, np.array([*figures.values()] * 2, float).T)
    added = {(x.measure, x.ages, x.date): list(each) for x, each in zip(found, draws.T, strict=True) if x not in strata}
    assert added == {
        ("infections_change", "15+", 2010.5): [0, 0],
        ("infections_change", "15+", 2020.5): [-0.5, -0.9],
        ("incidence_prevalence_ratio", "15+", 2020.5): [0.05, 0.02],
        ("incidence_mortality_ratio", "15+", 2020.5): [2, 0.5],
    }
    assert not any(x.measure == ALL_DEATHS for x in found)


def test_epp_asms_deaths_from_any_cause_are_those_from_aids_and_the_others():
    """Here 2% of everyone die of other causes each year, and no child with HIV turns 15."""
    model = hivjax.load_study("arcadia").model
    years, figures = model.setting.years, dict(model.setting.figures)
    figures["survival"] = np.full_like(figures["survival"], 0.98)
    figures["children_turning_15"] = 0 * figures["children_turning_15"]
    figures["child_survival_with_hiv"] = 0 * figures["child_survival_with_hiv"]
    figures["spectrum_with_hiv"] = 0 * figures["spectrum_with_hiv"]
    model = calls.prepared(model, tables={"pjnz": Source(Path("inputs.csv"), table.as_text(years, figures))})
    values = {"log_r_start": -0.5, "log_r_end": -2.4, "log_decline_rate": -1.25, "midpoint_year": 1995.5}
    values |= {"seed_logit": 2.5, "walk": np.zeros(3), "log_fertility_factor": 0.0}
    end = model.about.year_end
    wanted = [(2012.5, ALL_DEATHS), (2012.5, "hiv_deaths"), (2011 + end, "plhiv")]
    strata = [Stratum("both", 15, None, *x) for x in wanted]
    every, of_aids, at_the_start = solved(model, calls.by_draw(model, values), strata)[0][0]
    assert every == pytest.approx(of_aids + 0.02 * at_the_start, rel=1e-9)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("infections fall 90% by 2030", ("infections", 2030, -0.9, True, 2010)),
        (" New  infections fall by 75 % from 2015 in 2025", ("infections", 2025, -0.75, True, 2015)),
        ("incidence below 0.1% by 2030", ("incidence", 2030, 0.001, True, None)),
        ("AIDS deaths below 2,500 by 2030", ("hiv_deaths", 2030, 2500, True, None)),
        ("ART coverage above 90% by 2025", ("art_coverage", 2025, 0.9, False, None)),
        ("incidence:prevalence ratio below 3% by 2025", ("incidence_prevalence_ratio", 2025, 0.03, True, None)),
    ],
)
def test_a_target_is_read_as_it_is_meant(text, expected):
    assert read_targets(text)[0][1:] == expected


@pytest.mark.parametrize(
    ("text", "why"),
    [
        ("incidence below 0.1 by 2030", "as a percentage"),
        ("incidence below 0,100% by 2030", "not understood"),
        ("infections below 20.000 by 2030", "a whole one"),
        ("incidence_prevalence_ratio below 3 by 2025", "0.03 or 3%"),
        ("infections fall 0.9 by 2030", "as a percentage"),
        ("infections below 90% by 2030", "a number of people"),
        ("infections fall 90% by 2005", "the fall is from 2010"),
        ("infection fall 90% by 2030", "Did you mean 'infections'"),
    ],
)
def test_a_target_that_could_be_misread_is_refused(text, why):
    with pytest.raises(hivjax.InputError, match=why):
        read_targets(text)


@pytest.mark.slow
def test_the_nations_table_draws_and_report_agree_with_its_regions_and_its_projection(tmp_path):
    fit = hivjax.load_result(STORED / "format-2-nation")
    with pytest.warns(match="converge|approximation") if fit.summary["caution"] else np.errstate():
        parts = [x.trajectories(years=[2010, 2016]).sel(sex="both", ages="15+") for x in fit.paired.values()]
        chances = hivjax.chances(fit, "infections fall 10% by 2016", allow_unconverged=True)
        later = fit.trajectories(years=[2040], region="Urban").sel(sex="both", ages="15+", year=2040)
    infections = sum(x["infections"].to_numpy() for x in parts)
    change = infections[:, 1] / infections[:, 0] - 1
    rows = fit.table.query("region == 'National' and source == 'hivjax' and sex == 'both' and age_max.isna()")
    row = rows.query("measure == 'infections_change' and year == 2016").squeeze()
    expected = [change.mean(), *np.quantile(change, [0.025, 0.975])]
    np.testing.assert_allclose(row[["mean", "lower", "upper"]].astype(float), expected, rtol=1e-6)
    assert chances["chance"][0] == np.mean(change <= -0.1)
    assert np.isfinite(later["incidence_mortality_ratio"]).all()
    hivjax.write_report(fit, tmp_path / "report.html", chances=chances)
    assert "infections fall 10% by 2016" in (tmp_path / "report.html").read_text()
