"""A model is an addition: one with all that EPP asks of the design is written here, and no shared code knows of it."""

import math
import zipfile

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from scipy import integrate, stats
from scipy.special import expit, ndtri
from steps import HEADER, prior, row

import hivjax
from hivjax.inputs.reading.text import Source
from hivjax.likelihood.normal import Normal
from hivjax.models import MODELS
from hivjax.models.base import About, Model
from hivjax.priors.prior import Prior
from imisjax.model.target import Target

NODES, WEIGHTS = np.polynomial.legendre.leggauss(40)
VARIANCES = 0.15 * (NODES + 1)  # of the sites' effects, from 0 to 0.3
VARIANCE_PRIOR = Prior("inverse_gamma", {"shape": 3.0, "scale": 0.2})


class SitesByQuadrature(Normal):
    """The variance of the sites' effects is integrated out too, up to 0.3."""

    @property
    def integrated(self):
        return {"site_variance": VARIANCE_PRIOR}

    def at_nodes(self, expected, values):
        log_weights = np.log(0.15 * WEIGHTS) + VARIANCE_PRIOR.distribution().log_prob(VARIANCES)
        return log_weights + self.distribution(expected, values | {"site_variance": VARIANCES}).log_prob(self.data)

    def observe(self, site, expected, values, predict):
        numpyro.factor(site, jax.nn.logsumexp(self.at_nodes(expected, values)))

    def draw_integrated(self, rng, expected, draws):
        log_weights = np.asarray(jax.jit(jax.vmap(self.at_nodes))(expected, draws))
        return {"site_variance": VARIANCES[(log_weights + rng.gumbel(size=log_weights.shape)).argmax(axis=1)]}


class Walk(Model):
    """Its archive gives the first year, and the logit of prevalence takes a step every five until the data end."""

    about = About(["susceptible", "infected", "infections"], 1980, [("both", 15, 49)], inputs={"archive": None})

    def __init__(self, given=None):
        super().__init__(given)
        self.first = float(self.given.tables["first"].text)
        last = max([self.first + 1, *(each.stratum.date for each in self.given.observed)])
        self.about = self.about._replace(dimensions={"knot": range(1, 1 + math.ceil((last - self.first) / 5))})
        self.parameters = {"walk": hivjax.Parameter("steps", 0, -math.inf, dims=("knot",))}

    @classmethod
    def read_inputs(cls, files, options):
        text = zipfile.ZipFile(files["archive"]).read(options.region).decode()
        return {"first": Source(files["archive"], text)}, ["only the first year is read"]

    def default_terms(self):
        shifts = {"bias": 0.1, "offset": {"anc_routine": "routine_bias"}, "site_variance": "site_variance"}
        return [SitesByQuadrature(source=("anc", "anc_routine"), link="probit", **shifts)]

    def run(self, values, dates, wanted):
        taken = dates[:, None] > self.first + 5 * np.arange(len(values["walk"]))
        infected = 1e6 * jax.nn.sigmoid(-2 + jnp.sum(taken * values["walk"], axis=1))
        return self.select(wanted, dates, susceptible=1e6 - infected, infected=infected, infections=0 * infected)


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.setitem(MODELS, "walk", Walk)
    with zipfile.ZipFile(tmp_path / "country.zip", "w") as archive:
        archive.writestr("Urban", "2000")
    cells = [("anc", 2001, 20), ("anc_routine", 2006, 35), ("anc", 2012, 30)]
    rows = [row(source, year, site="a", positive=x, n=199) + ",Urban" for source, year, x in cells]
    (tmp_path / "data.csv").write_text("\n".join([HEADER + ",region", *rows]))
    priors = prior("walk", "normal", mean=0, sd=1) + prior("routine_bias", "normal", mean=0, sd=1)
    (tmp_path / "priors.toml").write_text(priors + prior("site_variance", "inverse_gamma", shape=3, scale=0.2))
    (tmp_path / "study.toml").write_text(
        "model = 'walk'\npriors = 'priors.toml'\ninputs.archive = 'country.zip'\n[data]\nprevalence = "
        "'data.csv'\nregion = 'Urban'\nart = 'none'"
    )
    return tmp_path / "study.toml"


def test_its_vector_is_as_long_as_its_inputs_and_data_say(study):
    whole, cut = hivjax.load_study(study), hivjax.load_study(study, until=2003)
    assert list(whole.priors) == ["walk[1]", "walk[2]", "walk[3]", "site_variance", "routine_bias"]
    assert list(cut.priors) == ["walk[1]", "site_variance"]
    assert whole.sources["inputs.first"].text == "2000" and "only the first year is read" in whole.data_notes


def test_its_own_kind_of_term_integrates_the_sites_variance(study):
    values, p = {"walk": np.array([0.1, 0.2, -0.1]), "routine_bias": 0.15}, np.array([20.5, 35.5, 30.5]) / 200
    residual = ndtri(p) - ndtri(expit(-2 + values["walk"].cumsum())) - [0.1, 0.25, 0.1]
    sampling = np.diag(2 * np.pi * np.exp(ndtri(p) ** 2) * p * (1 - p) / 199)

    def density(variance):
        return stats.multivariate_normal.pdf(residual, cov=sampling + variance) * stats.invgamma.pdf(
            variance, 3, scale=0.2
        )

    found = jax.jit(Target(hivjax.load_study(study).numpyro_model).likelihood)(values)[0]
    assert found == pytest.approx(np.log(integrate.quad(density, 0, 0.3)[0]), abs=1e-5)


@pytest.mark.slow
def test_it_is_checked_fitted_reported_and_compared(study, tmp_path):
    assert not hivjax.check(study).problems
    hivjax.fit(study, tmp_path / "out", sampler="imis", ess=1000)
    result = hivjax.load_result(tmp_path / "out")
    assert result.summary["format_version"] == 2 and 0 < result.summary["parameters"]["site_variance"]["upper"] < 0.3
    assert np.isfinite(hivjax.compare([result, result]).table["elpd_loo"]).all()
