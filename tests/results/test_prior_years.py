"""Which years rest on the prior of EPP-ASM's walk, for draws whose covariance is known."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy import stats

import hivjax
from hivjax.models.epp_asm import curve
from hivjax.pages.document import Document
from hivjax.results import prior_years
from hivjax.results.result import with_prior_years

STORED = Path(__file__).parents[1] / "stored"
SD, EACH = 0.06, np.eye(3)  # three slopes reach the middle of 2017


def slopes(seen=(), error=0.001, seed=1):
    """Exact posterior draws, if each of these sums of the slopes is measured with that error."""
    seen = np.reshape(seen, (-1, 3))
    covariance = np.linalg.inv(EACH / SD**2 + seen.T @ seen / error**2)
    return np.random.default_rng(seed).multivariate_normal(np.zeros(3), covariance, 4000)


def first_year(posterior, prior=None):
    years = prior_years.years_on_prior(curve.WALK, slopes(seed=0) if prior is None else prior, posterior, 2017)
    assert years == list(range(2018 - len(years), 2018))
    return years[0] if years else None


def test_a_slope_adds_a_fifth_of_root_five_each_year_once_it_is_blended_in():
    effects = curve.WALK.effects([2002, 2009, 2012, 2014, 2017], 3)
    assert not effects[0].any()
    np.testing.assert_allclose(np.diff(effects, axis=0)[[1, 3]], 3 / np.sqrt(5) * EACH[1:], atol=1e-12)


@pytest.mark.parametrize(
    ("seen", "error", "first"),
    [
        ((), 1, 2004),
        (EACH, 0.001, None),
        (EACH, 0.8 * SD, None),  # which leaves 39% of the variance
        (EACH, 1.3 * SD, 2004),  # and this 63%
        (EACH[:2], 0.001, 2014),  # the change from 2012 to 2013 is 0.6 of the second slope, and 0.4 of the third
        (EACH[2], 0.001, None),
    ],
)
def test_years_are_marked_only_where_the_data_leave_over_half_the_variance(seen, error, first):
    assert first_year(slopes(seen, error)) == first


def test_slopes_that_are_fixed_in_sum_are_marked_only_since_that_sum_says_little():
    """Each keeps two thirds of its variance. With weights w on the last two, 1 - (Σw)²/(3Σw²) of it is left."""
    posterior = slopes([1, 1, 1])
    assert (posterior.var(axis=0) > 0.6 * SD**2).all()
    assert first_year(posterior) == 2014  # from 2012 to 2013 the weights are 0.6 and 0.4, which leaves 36%
    # With this error no one year's change keeps under 56%, but that over all the years keeps 35%.
    assert 2004 < first_year(slopes([1, 1, 1], 1.2 * SD)) < 2011


def test_a_fixed_slope_is_all_prior_and_a_heavy_tail_is_no_sign_of_data():
    def last_fixed(draws):
        return np.column_stack([draws[:, :2], np.full(len(draws), 0.01)])

    assert first_year(last_fixed(slopes(EACH)), last_fixed(slopes(seed=0))) == 2014
    prior, posterior = stats.cauchy.rvs(0, SD, (2, 4000, 3), random_state=0)
    assert first_year(posterior.clip(-2, 2), prior) == 2004
    assert first_year(slopes(EACH), prior) is None


@pytest.fixture(scope="module")
def studies():
    return {year: hivjax.load_study("arcadia", until=year) for year in (2010, 2017)}


def judged(study, seen=(), converged=True):
    count = len(study.model.about.dimensions["knot"])
    draws = {"prior": slopes(seed=0), "posterior": slopes(seen)}
    groups = {k: xr.Dataset({"walk": (("chain", "draw", "knot"), x[None, :, :count])}) for k, x in draws.items()}
    return prior_years.of_one_fit(study, groups, converged)


def test_the_whole_is_marked_where_any_region_is_and_after_a_regions_data(studies):
    regions = {"North": studies[2017], "South": studies[2017], "Lake": studies[2010]}
    pinned = {name: judged(study, EACH) for name, study in regions.items()}
    found = prior_years.of_regions(pinned | {"South": judged(studies[2017], EACH[:2])}, regions)
    assert found["regions"] == {"North": [], "South": [*range(2014, 2018)], "Lake": [*range(2011, 2018)]}
    assert found["years"] == [*range(2011, 2018)] and "from 2011 on in Lake and from 2014 on in South" in found["note"]
    del regions["Lake"], pinned["Lake"]
    assert prior_years.of_regions(pinned, regions) == {"years": [], "note": "", "regions": {"North": [], "South": []}}
    assert (
        "from 2004 on rests" in prior_years.of_regions(dict.fromkeys(regions, judged(studies[2017])), regions)["note"]
    )
    assert prior_years.of_regions(pinned | {"South": judged(studies[2017], converged=False)}, regions) is None


def test_nothing_is_said_without_draws_or_of_a_model_without_a_walk(studies):
    assert prior_years.of_one_fit(studies[2017], {"prior": xr.Dataset()}, converged=True) is None
    assert with_prior_years(hivjax.load_result(STORED / "format-1"))["rests_on_prior"] is None


def test_a_stored_fit_whose_walk_was_fixed_says_so_unless_it_did_not_converge():
    result = hivjax.load_result(STORED / "format-2-nation" / "Urban")
    assert with_prior_years(result)["rests_on_prior"]["years"] == [2004, 2005, 2006, 2007, 2008]
    assert "from 2004 on is assumed" in result.brief().html()
    result.data.attrs["summary"] = json.dumps(result.summary | {"converged": False})
    assert "is assumed" not in result.brief().html()


def test_the_marks_cover_just_those_years_and_a_regions_name_stays_text():
    axes, page = Figure().add_subplot(), Document()
    prior_years.mark(axes, [])
    prior_years.mark(axes, [2014, 2015], offset=0.5)
    assert [(x.get_x(), x.get_width()) for x in axes.patches] == [(2014, 2)]
    prior_years.say(page, {"rests_on_prior": {"years": [2014], "note": "In <b>"}})
    assert "&lt;b&gt;" in page.html()
