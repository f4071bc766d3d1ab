"""A model's own shares, ratios and counts are read, fitted and reported by the names that it gives them."""

import numpy as np
import pandas as pd
import pytest
from closed_forms import ADULTS, BY_STAGE, Register, in_groups, level, register
from scipy import stats
from scipy.special import logit

from hivjax import InputError
from hivjax.models.counting import Simulation

pytestmark = pytest.mark.xdist_group("closed-forms")

VALUES = {"first": 100.0, "late": 0.25}


def rows(source, **columns):
    return pd.DataFrame({"source": source, "year": [2004, 2009], **ADULTS, **columns})


def log_likelihood(study, **values):
    expected = study.simulate(VALUES)["expected"].to_numpy()
    return float(study.log_likelihood(Simulation(expected), values))


SHARES = rows("late_share", positive=[30, 20], n=[100, 90])
RATIOS = rows("early_to_late", count=[2.5, 3.125], se=[0.5, None], lower=[None, 2.0], upper=[None, 4.5])


@pytest.mark.parametrize(
    ("family", "exact"),
    [
        ("binomial", stats.binom.logpmf([30, 20], [100, 90], 0.25)),
        ("poisson", stats.poisson.logpmf([30, 20], [25, 22.5])),
    ],
)
def test_a_share_is_counted_among_those_tested(family, exact):
    study = register(SHARES, [{"source": "late_share", "family": family}])
    assert {(row.source, row.stratum.measure) for row in study.observations} == {
        ("late_share", "diagnoses[stage=late]/diagnoses")
    }
    assert log_likelihood(study) == pytest.approx(exact.sum())


def test_a_share_may_have_a_family_of_the_users_own(tmp_path):
    (tmp_path / "own.py").write_text(
        "import numpyro.distributions as dist\n\ndef spread(expected, rows, p):\n"
        "    return dist.BetaBinomial(20 * expected, 20 * (1 - expected), rows.n.astype(int))\n"
    )
    study = register(SHARES, [{"source": "late_share", "family": f"{tmp_path / 'own.py'}:spread"}])
    assert log_likelihood(study) == pytest.approx(stats.betabinom.logpmf([30, 20], [100, 90], 5, 15).sum(), abs=1e-5)


def test_percentages_are_of_shares_and_never_of_ratios():
    both = pd.concat([rows("late_share", prevalence=[30, 20], se=[4, 2]), RATIOS], ignore_index=True)
    p, se = np.array([0.3, 0.2]), np.array([0.04, 0.02])
    exact = stats.norm.logpdf(logit(p), logit(0.25), se / p / (1 - p)).sum()
    exact += stats.norm.logpdf(np.log([2.5, 3.125]), np.log(3), [0.5 / 2.5, np.log(4.5 / 2) / 3.919928]).sum()
    for units in (None, "percent"):
        study = register(both, [{"source": ["late_share", "early_to_late"]}], units=units)
        assert log_likelihood(study) == pytest.approx(exact)
    again = study.with_rows(study.rows)
    assert again.observations == study.observations and study.rows["count"].tolist()[2:] == [2.5, 3.125]
    made_up = study.simulated(VALUES, seed=1)
    assert made_up.likelihood.terms[0].link_se == pytest.approx(study.likelihood.terms[0].link_se)


def test_a_ratio_has_no_thousands_and_may_be_of_a_quarter(tmp_path):
    lines = ["source,year,quarter,sex,age_min,age_max,count,se", "early_to_late,2004,Q1,both,15,,1.250,0.1"]
    (tmp_path / "data.csv").write_text("\n".join([*lines, "diagnoses,2004,,both,15,,1.027.615,10%"]))
    ratio, count = register(tmp_path / "data.csv", [{"source": ["early_to_late", "diagnoses"]}]).observations
    assert (ratio.value, ratio.stratum.date, count.value) == (1.25, 2004.125, 1027615)


@pytest.mark.parametrize(
    ("frame", "term", "said"),
    [
        (RATIOS, {"link": "logit"}, "which is for shares, but early_to_late is a ratio"),
        (RATIOS, {"family": "poisson"}, "for whole numbers, but early_to_late is a ratio"),
        (RATIOS.assign(unit="per 1000"), {}, "is a ratio, which has no unit"),
        (RATIOS.assign(count="250%"), {}, "needs a plain number"),
        (rows("early_to_late", prevalence=0.5, se=0.1), {}, "in a column named count"),
        (rows("late_share", count=30, se=2), {}, "late_share is a share, so its column is prevalence"),
        (rows("late_shar", prevalence=0.3, se=0.1), {"source": "late_share"}, "Did you mean 'late_share'"),
        (rows("diagnoses[stage=late]", count=3), {}, "neither a kind of data nor a count or a ratio"),
    ],
)
def test_what_cannot_be_a_share_or_a_ratio_is_refused(frame, term, said):
    with pytest.raises(InputError, match=said):
        register(frame, [{"source": frame["source"][0]} | term])


def test_a_share_without_a_term_is_left_out_with_the_cure():
    study = register(pd.concat([BY_STAGE, SHARES], ignore_index=True))
    assert len(study.observations) == 6 and 'add a [[term]] with source = "late_share"' in " ".join(study.data_notes)


def test_a_ratio_is_given_by_a_model_of_proportions_and_is_not_scaled():
    model = in_groups(("both", 15, None), in_people=False, ratios={"odds": "infected:susceptible"})
    given = {"rows": rows("odds", count=0.05, se=0.01), "terms": [{"source": "odds"}]}
    for population in (None, {"adults": 1e6, "year": 2005}):
        found = level(model, **given, population=population).simulate({"level": 0.05})
        assert found["odds"].to_numpy() == pytest.approx(50 / 950) == found["expected"].to_numpy()
    assert found["plhiv"].to_numpy() == pytest.approx(50_000)


def test_a_ratio_of_counts_that_the_model_lacks_is_refused():
    with pytest.raises(InputError, match=r"about\.ratios has 'odds': 'infected:well'"):
        level(in_groups(("both", 15, 49), ratios={"odds": "infected:well"}), SHARES)


def test_only_counts_that_are_reported_or_fitted_are_listed():
    assert set(register().simulate(VALUES)) == {"plhiv", "diagnoses", *Register.about.ratios, "expected"}
    study = register(rows(["I", "i"], count=[700, 990]), [{"source": "I", "family": "poisson"}])
    found = study.simulate(VALUES, years=[2004])
    assert [row.source for row in study.observations] == ["I", "I"] and "tests" not in found
    assert [found[name].item() for name in ("I", "late_share", "early_to_late")] == pytest.approx([725, 0.25, 3])


def test_every_subpopulation_is_fitted_and_each_refusal_is_given_whole():
    others = BY_STAGE[:2].assign(subpopulation=["stage=3", "stage=4; risk=high"])
    study = register(pd.concat([BY_STAGE, others], ignore_index=True), until=2010)
    assert [len(study.observations), len(study.comparison)] == [4, 2]
    whys = [x["why"] for x in study.accounts[0]["left_out"]]
    assert whys == [
        f"the model has early and late stages, not '{name}', so correct the subpopulation"
        for name in others["subpopulation"]
    ]
    assert study.simulate(VALUES)["expected"].to_numpy() == pytest.approx([108.75, 146.25, 36.25, 48.75])
