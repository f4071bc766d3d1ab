"""A study of several regions, and what their priors share. Nothing here is fitted."""

import numpyro.distributions as dist
import pytest

import hivjax
from hivjax.calibration.joint import joined_studies
from hivjax.errors import SeveralRegions
from hivjax.priors.sharing import shared_names

HEAD = 'model = "eaton-hallett"\npriors = "eaton-hallett-generic"\n'
ROWS = "source,year,sex,age_group,prevalence,se,region\n"
ROWS += "".join(
    f"{source},{year},female,15-49,{level},0.01,{name}\n"
    for name, level in (("North", 0.1), ("South", 0.2))
    for source, year in (("survey", 2002), ("anc", 1998))
)
TWO = '[data]\nprevalence = "rows.csv"\n[region.North]\n[region.South]\n'
SHARED_BIAS = {"anc_bias": hivjax.Shared(dist.Normal(0, 0.5))}


@pytest.fixture
def written(tmp_path):
    def write(text):
        (tmp_path / "rows.csv").write_text(ROWS)
        (tmp_path / "kenya.csv").write_text(
            "source,year,sex,age_group,prevalence,se\nsurvey,2003,both,15-49,0.07,0.01\n"
        )
        (tmp_path / "study.toml").write_text(HEAD + text)
        return tmp_path / "study.toml"

    return write


def test_each_region_has_its_own_rows_or_file_and_its_own_keys(written):
    path = written(TWO + 'population = {adults = 5e5, year = 2000}\n[region.Kenya]\ndata.prevalence = "kenya.csv"\n')
    studies = hivjax.load_regions(path)
    assert {name: x.rows["prevalence"].iloc[0] for name, x in studies.items()} == {
        "North": 0.1,
        "South": 0.2,
        "Kenya": 0.07,
    }
    assert [bool(x.recipe.adults) for x in studies.values()] == [False, True, False]
    assert hivjax.load_study(path, region="kenya").title.endswith(": Kenya")
    with pytest.raises(SeveralRegions, match="North, South, Kenya"):
        hivjax.load_study(path)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (TWO + "[population]\nadults = 1e6\nyear = 2000", "counted as all"),
        ('region = "North"\n[data]\nprevalence = "rows.csv"', r"\[region.North\]"),
        (TWO + "adults = 3", r"\[region.South\]"),
        (TWO.replace("[data]", '[data]\nart = "art.csv"') + 'data.prevalence = "kenya.csv"', "whole study's art file"),
    ],
)
def test_a_region_never_takes_what_is_not_its_own(written, text, words):
    with pytest.raises(hivjax.InputError, match=words):
        hivjax.load_study(written(text), region="South")


def test_priors_that_share_make_a_study_of_all_its_regions_whose_bias_is_then_sampled(written):
    path = written('[data]\nprevalence = "rows.csv"')
    with pytest.raises(SeveralRegions, match="share parameters"):
        hivjax.load_study(path, priors=SHARED_BIAS)
    studies = hivjax.load_regions(path, priors=SHARED_BIAS)
    assert studies["North"].priors["anc_bias"].integrated and not joined_studies({"North": studies["North"]})
    assert not any(x.priors["anc_bias"].integrated for x in joined_studies(studies).values())


@pytest.mark.parametrize(
    ("south", "words"),
    [
        ({"anc_bias": hivjax.Shared(dist.Normal(0, 0.4))}, "its prior is normal"),
        ({"anc_bias": dist.Normal(0, 0.5)}, "only some of their priors say so"),
        ({"anc_bias": {"distribution": "normal", "mean": 0, "sd": 0.5, "shared": "yes"}}, "true or false"),
    ],
)
def test_regions_must_agree_on_what_they_share(written, south, words):
    path = written(TWO)
    with pytest.raises(hivjax.InputError, match=words):
        joined_studies(
            {x: hivjax.load_study(path, region=x, priors=p) for x, p in (("North", SHARED_BIAS), ("South", south))}
        )


def test_a_shared_prior_cannot_read_a_regions_own_parameter(written):
    priors = {
        "anc_bias": hivjax.Shared({"distribution": "normal", "mean": 0, "sd": "width"}),
        "width": dist.HalfNormal(1),
    }
    with pytest.raises(hivjax.InputError, match=r"Add shared = true under \[width\]"):
        joined_studies(hivjax.load_regions(written(TWO), priors=priors))


def test_a_new_prior_leaves_a_parameter_shared_unless_it_says_otherwise(written, tmp_path):
    own = 'based_on = "eaton-hallett-generic"\nanc_bias = {distribution = "normal", mean = 0, sd = 1, shared = true}'
    (tmp_path / "mine.toml").write_text(own)
    for change, shared in (
        (dist.Normal(0, 2), ["anc_bias"]),
        ({"distribution": "normal", "mean": 0, "sd": 2, "shared": False}, []),
    ):
        priors = {"based_on": str(tmp_path / "mine.toml"), "anc_bias": change}
        assert shared_names(hivjax.load_study(written(TWO), region="North", priors=priors).priors) == shared
    factors = shared_names(hivjax.load_study("arcadia", priors={"art_count_factor": dist.LogNormal(0, 0.2)}).priors)
    assert "art_count_factor" in factors and len(factors) == 5


NATIONS_ART = "year,on_art\n2003,0\n2004,13000\n"
REGIONS_ART = "year,on_art,region\n2003,0,North\n2004,4000,North\n2003,0,South\n2004,18000,South\n"
WITH_ART = '[data]\nprevalence = "rows.csv"\nart = "art.csv"\n'
ALL_ADULTS = WITH_ART + "adults = 1_300_000\n"
OWN_ADULTS = WITH_ART + "[region.North]\ndata.adults = 400_000\n[region.South]\ndata.adults = 900_000\n"
TABLES = "[region.North]\n[region.South]\n"


@pytest.mark.parametrize(
    ("art", "text", "expected"),
    [
        (NATIONS_ART, ALL_ADULTS + TABLES, [0.01, 0.01]),
        (NATIONS_ART, ALL_ADULTS, [0.01, 0.01]),
        (REGIONS_ART, OWN_ADULTS, [0.01, 0.02]),
        (NATIONS_ART, OWN_ADULTS, "numbers on ART are the whole country's"),
        (REGIONS_ART, ALL_ADULTS + TABLES, "adults is the whole study's"),
        (REGIONS_ART + "2003,0,\n2004,22000,\n", ALL_ADULTS, "one for all the regions"),
        (NATIONS_ART, ALL_ADULTS + '[region.Kenya]\ndata = {prevalence = "kenya.csv", art = "art.csv"}', "adults"),
    ],
)
def test_numbers_on_art_are_divided_only_by_the_adults_of_their_own_area(written, tmp_path, art, text, expected):
    (tmp_path / "art.csv").write_text(art)
    if isinstance(expected, str):
        with pytest.raises(hivjax.InputError, match=expected):
            hivjax.load_regions(written(text))
        return
    studies = hivjax.load_regions(written(text)).values()
    assert [x.art.fractions[-1] for x in studies] == pytest.approx(expected)
    assert all(("whole country's fraction" in str(x.data_notes)) == (art == NATIONS_ART) for x in studies)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('[region.Coast]\ndata.prevalence = "north.csv"', "the rows of north.csv are of North"),
        ('[region.North]\ndata.prevalence = "rows.csv"', 'data.region = "North"'),
        (TWO + "[region.Mars]", r"\[region.Mars\]: rows.csv has no rows for 'Mars'"),
        (TWO.replace("[data]", '[data]\nregion = "North"'), "remove the line `region`"),
    ],
)
def test_a_region_is_never_fitted_to_anothers_rows(written, tmp_path, text, words):
    (tmp_path / "north.csv").write_text("".join(ROWS.splitlines(keepends=True)[:3]))
    with pytest.raises(hivjax.InputError, match=words):
        hivjax.load_regions(written(text))


def test_regions_that_each_take_all_the_people_of_one_file_are_refused():
    study = hivjax.load_study("arcadia")
    twin = study.with_rows(study.rows.head(20))
    with pytest.raises(hivjax.InputError, match="would count those twice"):
        hivjax.fit_country({"East": study, "West": twin})
