"""Vector parameters, and priors whose settings are other parameters."""

import jax
import numpy as np
import numpyro
import pytest
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy import stats
from steps import MODEL, prior, row

import hivjax
from hivjax.priors.sites import sample_parameters
from hivjax.results.layout import relabelled

ROWS, SHARE = [row("survey", 2000, prevalence=0.1, se=0.01)], prior("share", "fixed", value=0.1)
MU, TAU = prior("mu", "normal", mean=1, sd=2), prior("tau", "halfnormal", sd=0.5)
WALK = prior("walk", "normal", mean=0, sd=1)
BY_SEX = MODEL.replace('dims=("knot",)', 'dims=("knot", "sex")').replace('p["walk"]', 'p["walk"][:, 0]')


@pytest.fixture
def priors_of(study_of):
    return lambda priors, fixed="", **changes: study_of(ROWS, fixed, priors, base=SHARE, **changes).priors


def log_prior(priors, **sites):
    return float(jax.jit(lambda sites: log_density(sample_parameters, (priors,), {}, sites)[0])(sites))


def test_a_setting_is_a_number_a_list_or_another_parameter(priors_of):
    priors, x = priors_of(prior("walk", "normal", mean=[1, 2, 3], sd="tau") + TAU), np.array([0.5, 2.2, 3.1])
    expected = stats.norm.logpdf(x, [1, 2, 3], 0.3).sum() + stats.halfnorm.logpdf(0.3, scale=0.5)
    assert log_prior(priors, walk=x, tau=0.3) == pytest.approx(expected)
    assert str(priors["walk[2]"]) == "normal(mean 2, sd tau)" and priors["tau"].meaning == "sd of the prior of walk"


def test_a_named_vector_and_a_list_run_along_their_own_dimensions(priors_of):
    file = prior("walk", "normal", mean="mu", sd=[1, 2, 3], by="knot") + prior(
        "mu", "normal", mean=[0, 5], sd=1, by="sex"
    )
    priors, x, mu = priors_of(file, model=BY_SEX), np.arange(6.0).reshape(3, 2), np.array([0.3, 4.0])
    expected = stats.norm.logpdf(x, mu, [[1], [2], [3]]).sum() + stats.norm.logpdf(mu, [0, 5]).sum()
    assert log_prior(priors, walk=x, mu=mu) == pytest.approx(expected)
    assert str(priors["walk[3, male]"]) == "normal(mean mu[male], sd 3)"
    assert priors_of(file, model=BY_SEX, fix={"walk[3,male]": 1})["walk[3, male]"].is_fixed


def test_a_prior_that_nothing_needs_may_be_inherited_or_optional(priors_of, tmp_path):
    (tmp_path / "pooled.toml").write_text(prior("walk", "normal", mean=0, sd="tau") + TAU)
    file = (
        f"based_on = '{tmp_path / 'pooled.toml'}'\n{WALK}k = {{ distribution = 'halfnormal', sd = 1, optional = true }}"
    )
    assert list(priors_of(file)) == ["walk[1]", "walk[2]", "walk[3]", "share"]


def test_a_bound_may_be_a_parameter(priors_of):
    priors = priors_of(prior("walk", "uniform", low=0, high="top") + prior("top", "uniform", low=1, high=3))
    assert log_prior(priors, walk=np.full(3, 0.5), top=2.0) == pytest.approx(np.log(0.5**4))


def test_a_fixed_element_leaves_its_site_and_keeps_its_place(priors_of):
    priors = priors_of(prior("walk", "normal", mean=[10, 20, 30], sd=0.1), '[fix]\n"walk[2]" = 7')

    def model():
        numpyro.deterministic("whole", sample_parameters(priors)["walk"])

    drawn = Predictive(model, num_samples=100, parallel=True)(jax.random.key(0))
    assert drawn["walk"].shape == (100, 2)
    np.testing.assert_allclose(drawn["whole"].mean(axis=0), [10, 7, 30], atol=0.05)
    figures = {"problems": ["walk[1] has not mixed"], "rhat": {"walk[0]": 1.0}}  # the sampler counts from 0
    assert relabelled(figures, priors) == {"problems": ["walk[3] has not mixed"], "rhat": {"walk[1]": 1.0}}


@pytest.mark.parametrize(
    ("fix", "values"), [({"walk": 0.5}, [0.5] * 3), ({"walk[3]": 9, "walk": np.arange(3)}, [0, 1, 9])]
)
def test_a_whole_vector_can_be_fixed(study_of, fix, values):
    priors = study_of(ROWS, "", fix=fix).priors
    assert [priors[f"walk[{knot}]"].settings["value"] for knot in (1, 2, 3)] == values


@pytest.mark.parametrize(
    ("priors", "fixed", "message"),
    [
        (prior("walk", "normal", mean=[0, 1], sd=1), "", r"priors.toml, \[walk\]: mean lists 2 values, but walk has 3"),
        (prior("walk", "normal", mean=0, sd=[1, 0, 1]), "", "sd is 0, but must be above zero"),
        (prior("walk", "normal", mean=[0, "mu", 0], sd=1) + MU, "", "mean is 'mu', but must be a finite number"),
        (
            prior("walk", "normal", mean="mu", sd=1),
            "",
            r"mean is 'mu', but no parameter of that name has a prior. Add a table \[mu\]",
        ),
        (prior("walk", "normal", mean=0, sd="mu") + MU, "", "mu is the sd of walk.*must be above zero"),
        (prior("walk", "normal", mean="mu", sd=1) + prior("mu", "normal", mean="walk", sd=1), "", "in a circle"),
        (prior("walk", "normal", mean="walk", sd=1), "", "in a circle"),
        (prior("walk", "uniform", low=0, high="mu") + MU, "", r"low \(0.0\) must always be below high \(mu\)"),
        (
            prior("walk", "normal", mean=0, sd=1, by="region"),
            "",
            "by is 'region', but the model's walk runs along knot",
        ),
        (
            prior("walk", "normal", mean="mu", sd=1) + prior("mu", "normal", mean=0, sd=1, by="region"),
            "",
            "no such dimension",
        ),
        (
            prior("walk", "normal", mean="mu", sd=1) + prior("mu", "normal", mean=0, sd=1, by="sex"),
            "",
            "runs along sex, but walk does not",
        ),
        (WALK + MU, "", r"\[mu\]: the model has no parameter 'mu', and no \[\[term\]\] or other prior names it"),
        (WALK + prior('"walk[2]"', "fixed", value=0), "", r"a vector has one table, \[walk\]"),
        (WALK, '[fix]\n"walk[0]" = 1', r"\[fix\]: walk has no element walk\[0\].*walk\[1\], walk\[2\], walk\[3\]"),
        (WALK, "[fix]\nwalk[2] = 1", r'Quote an element, as in "walk\[2\]"'),
        (WALK, "[fix]\nwalk = [1, 2]", "walk lists 2 values"),
        (WALK, '[fix]\n"share[1]" = 1', "It is one number"),
        (WALK, "[fix]\nwalk = 1", "every parameter is fixed"),
        (
            prior("walk", "normal", mean=0, sd="tau") + TAU,
            "[fix]\ntau = 0",
            r"\[fix\]: tau is the sd of walk.*above zero",
        ),
    ],
)
def test_a_mistake_is_named_with_its_place_and_cure(priors_of, priors, fixed, message):
    with pytest.raises(hivjax.InputError, match=message):
        priors_of(priors, fixed)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('dims=("knot",)', 'dims="knot"', r'as in dims=\("knot",\)'),
        ('"knot": [1, 2, 3]', '"knots": [1, 2, 3]', "dimensions must list"),
        ("[1, 2, 3]", '["a", "b", "c/d"]', "a label of knot has '/'"),
        ("[1, 2, 3]", "[1, 2, 2.0]", "all different"),
        ('"diagnoses": level', '"plhiv": level', "returns 'plhiv', a name that hivjax has its own use for"),
        ('"diagnoses": level', '"diagnoses": p["walk"]', r"'diagnoses' with the shape \(3,\)"),
        ('"deaths"', '"death"', "returns 'death'.*Did you mean 'deaths'"),
    ],
)
def test_a_mistake_in_the_model_is_named(study_of, old, new, message):
    with pytest.raises(hivjax.InputError, match=message):
        study_of(ROWS, "", model=MODEL.replace(old, new))
