"""A study: a model, its priors and its data, read and checked; and the NumPyro model that they make."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, Float

from hivjax import wording
from hivjax.inputs.reading.text import Source
from hivjax.inputs.tidy import ledger
from hivjax.likelihood.whole import Likelihood
from hivjax.models.base import Model
from hivjax.models.counting import Simulation
from hivjax.pages.document import Displayed, Document
from hivjax.priors.parameter import Values
from hivjax.priors.prior import Priors, fixed_values
from hivjax.priors.sites import Draws, continued, sample_parameters
from hivjax.studies import held_out
from hivjax.studies.recipe import Recipe
from hivjax.surveillance import Observation, Programme, Stratum

EXPECTED = "prevalence"  # the site that holds what the model expects of each observation, whatever its measure


@dataclass(frozen=True, repr=False)
class Study(Displayed):
    """Made by `load_study`. Its attributes other than `name`, `title`, `variant` and `accounts` are internal."""

    recipe: Recipe
    model: Model
    priors: Priors
    likelihood: Likelihood
    compared: Likelihood  # of the points that are shown, but not fitted
    data_notes: list[str]  # what was assumed or left out in reading the data
    ledgers: Mapping[str, ledger.Ledger]  # by data file: what became of each of its rows

    def __repr__(self) -> str:
        return f"<Study '{self.title}': {self.recipe.model} ({self.variant}), {len(self.observations)} observations>"

    @property
    def name(self) -> str:
        return self.recipe.name

    @property
    def title(self) -> str:
        return self.recipe.title

    @property
    def variant(self) -> str:
        return self.recipe.variant

    @property
    def accounts(self) -> list[ledger.Account]:
        """For each data file: how many rows were read, fitted and compared, and how many were left out, and why."""
        return [each.account(self.recipe.unconverted.get(key, {})) for key, each in self.ledgers.items()]

    @property
    def sources(self) -> Mapping[str, Source]:
        return self.recipe.sources

    @property
    def observations(self) -> Sequence[Observation]:
        return self.likelihood.rows

    @property
    def comparison(self) -> Sequence[Observation]:
        return self.compared.rows

    @property
    def strata(self) -> list[Stratum]:
        return [observation.stratum for observation in self.observations]

    @property
    def art(self) -> Programme | None:
        return self.model.given.art

    @property
    def caveats(self) -> tuple[str, ...]:
        return *self.model.about.caveats, *self.recipe.caveats

    def numpyro_model(self, predict: bool = False) -> None:
        """The NumPyro model, with γ integrated out. With `predict`, the data's sites are drawn, not observed."""
        require_float64()
        values = sample_parameters(self.priors)
        self._observe(self.model.simulate(values, self.strata), values, predict)

    def log_likelihood(self, simulation: Simulation, values: Values | None = None) -> Float[Array, ""]:
        """Of the data, given the model's measures of `strata`, and the `values` of the terms' own parameters."""
        values = {**fixed_values(self.priors), **(values or {})}
        sites = numpyro.handlers.trace(self._observe).get_trace(simulation, values).values()
        return sum(site["fn"].log_prob(site["value"]) for site in sites if site["type"] == "sample")  # pyright: ignore[reportReturnType]

    def continued(self, draws: Mapping[str, np.ndarray], seed: int = 0) -> Draws:
        """With the elements that a model's vectors take after the data end, drawn from their priors."""
        lengths = self.model.about.open_ended
        return continued(self.priors, draws, lengths, seed) if lengths else dict(draws)

    def held_out(
        self, rng: np.random.Generator, expected: np.ndarray, compared: np.ndarray, draws: Draws
    ) -> tuple[np.ndarray, np.ndarray]:
        """What is expected of the `comparison`, with any bias; and new data for it, with each site's own effect.

        `expected` and `compared` are the model's measures of the observations and of the comparison, by draw.
        """
        fitted, unseen = self.likelihood.fitted(expected, draws), self.compared.fitted(compared, draws)
        return unseen, held_out.predicted(rng, self.likelihood, self.compared, fitted, unseen, draws)

    def _observe(self, simulation: Simulation, values: Values, predict: bool = False) -> None:
        expected = jnp.asarray(numpyro.deterministic(EXPECTED, simulation.values))
        numpyro.factor("possible", jnp.where(simulation.possible, 0.0, -jnp.inf))
        self.likelihood.observe(expected, values, predict)

    def contents(self) -> wording.Table:
        def row(name: str, dates: Sequence[float], likelihood: str = "") -> list[str]:
            return [name, str(len(dates)), f"{min(dates):g}", f"{max(dates):g}", likelihood]

        rows = [["Data", "Rows", "From", "To", "Likelihood"]]
        for source in dict.fromkeys(each.source for each in self.observations):
            chosen = [each for each in self.observations if each.source == source]
            dates, sites = [each.stratum.date for each in chosen], {each.site for each in chosen} - {""}
            rows.append(
                row(source + f", at {len(sites)} sites" * bool(sites), dates, self.likelihood.described[source])
            )
        if self.comparison:
            rows.append(row("not fitted, for comparison", [each.stratum.date for each in self.comparison]))
        return rows if self.art is None else [*rows, row("ART", list(self.art.dates))]

    def table_of_priors(self) -> wording.Table:
        rows = ([name, str(prior), wording.capitalised(prior.meaning)] for name, prior in self.priors.items())
        return [["Parameter", "Prior", "Meaning"], *rows]

    def brief(self) -> Document:
        page = Document()
        page.heading(f"{self.title}: {self.recipe.model}, {self.variant}")
        page.table(self.contents())
        page.table(ledger.table_of(self.accounts))
        page.section("Why rows are left out", ledger.reasons_of(self.accounts), folded=True)
        page.table(self.table_of_priors(), folded="Priors")
        page.section("How the data were read", self.data_notes, folded=True)
        page.caveats(self.caveats, folded=True)
        return page


def require_float64() -> None:
    if not jax.config.jax_enable_x64:  # pyright: ignore[reportAttributeAccessIssue]
        raise RuntimeError("This model needs float64, and JAX is set to float32. Call numpyro.enable_x64() first.")
