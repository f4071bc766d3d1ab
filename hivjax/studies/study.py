"""A study: a model, its priors and its data, read and checked; and the NumPyro model that they make."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
import xarray as xr
from jaxtyping import Array, Float
from matplotlib.figure import Figure

from hivjax import wording
from hivjax.errors import InputError
from hivjax.inputs.reading.notes import counted
from hivjax.inputs.reading.text import Source
from hivjax.inputs.tidy import ledger
from hivjax.likelihood.whole import Likelihood
from hivjax.models import calls
from hivjax.models.base import Model
from hivjax.models.counting import Simulation
from hivjax.pages import diagram
from hivjax.pages.document import Displayed, Document
from hivjax.priors.parameter import Values
from hivjax.priors.prior import Priors, fixed_values
from hivjax.priors.sites import Draws, continued, given_draws, sample_parameters
from hivjax.studies import held_out, holding_back, outputs, reproduction
from hivjax.studies.recipe import Recipe, with_frames
from hivjax.studies.rows import are_among, frame_of, require_consistent
from hivjax.surveillance import ArtHistory, Observation, Stratum

EXPECTED = "prevalence"  # the site that holds what the model expects of each observation, whatever its measure


@dataclass(frozen=True, repr=False)
class Study(Displayed):
    """A model, its priors and its data. It is made by `load_study`, and never changes: its methods give new studies.

    Its fields are internal.
    """

    recipe: Recipe
    model: Model
    priors: Priors
    likelihood: Likelihood
    compared: Likelihood  # of the points that are shown, but not fitted
    data_notes: list[str]  # what was assumed or left out in reading the data
    ledgers: Mapping[str, ledger.Ledger]  # by data file: what became of each of its rows
    assemble: Callable[[Recipe], "Study"]  # the function that made this study, and makes altered ones
    added_in_vain: Sequence[str] = ()  # a clause for each reason for which rows that it adds to a PJNZ are not fitted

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
        """An account of each data file: how many rows were read, fitted, compared or left out (and why)."""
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
    def held_back(self) -> list[Observation]:
        """The rows, without their figures, that were taken from a whole study to make this one."""
        return holding_back.rows_of(self.recipe.held_back)

    @property
    def solved_strata(self) -> list[Stratum]:
        """The strata at which the likelihood's model is solved: the observations', and then those held back."""
        return [row.stratum for row in (*self.observations, *self.held_back)]

    @property
    def art(self) -> ArtHistory | None:
        return self.model.given.art

    @property
    def caveats(self) -> tuple[str, ...]:
        return *self.model.about.caveats, *self.recipe.caveats

    @property
    def edits(self) -> list[str]:
        """A sentence for each change that the study makes to its PJNZ, in any of that file's regions."""
        return [wording.sentence(clause) for clause in (*self.recipe.edits, *self.added_in_vain)]

    @property
    def rows(self) -> pd.DataFrame:
        """The rows that are fitted, as they were understood: shares as proportions, and years as decimal dates."""
        return frame_of(self.observations, self.recipe.data_options.get("region", ""))

    @property
    def held_out_rows(self) -> pd.DataFrame:
        """The rows that are compared with the model but not fitted, in the same layout."""
        return frame_of(self.comparison, self.recipe.data_options.get("region", ""))

    def with_rows(self, fitted: pd.DataFrame, held_out: pd.DataFrame | None = None) -> "Study":
        """The same model, priors, terms and ART, with other data for the same place.

        Args:
            fitted: The rows to fit, such as some of `rows`. They are read with the study's `units` and `design_effect`,
                and all are fitted, whatever its `until`.
            held_out: The rows to compare with the model. An empty frame is none. By default they are those of
                `held_out_rows` that are not now fitted.
        """
        found = self.assemble(with_frames(self.recipe, fitted, self.held_out_rows if held_out is None else held_out))
        require_consistent(found.observations, [*self.observations, *self.comparison])
        if held_out is None and (are_fitted := are_among(self.comparison, found.observations)).any():
            return self.with_rows(fitted, self.held_out_rows.loc[~are_fitted])
        return found.as_part_of(self)

    def as_part_of(self, whole: "Study") -> "Study":
        """The same study, which runs the programs of `whole` if it only lacks some of that study's rows."""
        lacking = holding_back.lacking(self.observations, [*whole.observations, *whole.held_back])
        is_alike = calls.shapes(self.model) == calls.shapes(whole.model)  # a shorter walk cannot reach the later dates
        if not (is_alike and all(term.takes_stand_ins for term in self.likelihood.terms)):
            lacking = []
        recipe = self.recipe._replace(held_back=holding_back.as_stored(lacking))
        return replace(self, recipe=recipe, likelihood=self.likelihood.without(lacking))

    def simulate(self, values: Mapping[str, Any], years: Sequence[int] | None = None) -> xr.Dataset:
        """Run the model at given parameters, with no fitting.

        Args:
            values: Each of the model's parameters that the study does not fix: one value, or draws along a first axis,
                as `Result.draws` gives them.
            years: The years wanted. By default they run from the model's start to the last of the data.

        Returns:
            Each measure by `sex`, `ages` and `year`, dated as in estimates.csv; what is `expected` of each `row` of
            `rows`, before any bias; and the derived quantities. With draws, each has the dimension `draw` too.
        """
        draws, has_draws = given_draws(self.priors, values, calls.required(self.model))
        model, dates = self._model_for(draws), [row.stratum.date for row in (*self.observations, *self.comparison)]
        groups = outputs.groups_given(model, math.floor(max(stratum.date for stratum in self.strata)))
        first = model.about.first_date if math.isfinite(model.about.first_date) else min(dates)
        wanted = list(range(math.floor(first), math.floor(max(dates)) + 1) if years is None else years)
        given = outputs.years_given(model, groups, wanted)
        if years is not None and (given != wanted or not given or any(year != int(year) for year in given)):
            raise InputError(f"years must be whole years that the model covers. It starts in {first:g}.")
        found = outputs.labelled_outputs(model, draws, self.observations, given, groups)
        return found if has_draws else found.isel(draw=0)

    def simulated(self, values: Mapping[str, Any], seed: int = 0) -> "Study":
        """The same study with made-up data, drawn from its likelihood. Each row keeps its date, people and error.

        Args:
            values: One value of each parameter that the model or the likelihood reads and the study does not fix.
            seed: For the data's errors.
        """
        named = [name for term in self.likelihood.terms for _, name, _ in term.named]
        draws, has_draws = given_draws(self.priors, values, [*calls.required(self.model), *named])
        if has_draws:
            raise InputError("values: data are simulated from one value of each parameter. Choose one draw.")
        expected = outputs.solved(self._model_for(draws), draws, self.strata)[0]
        figures = self.likelihood.new_data(np.random.default_rng(seed), expected, draws)[0]
        if not (np.isfinite(expected).all() and np.isfinite(figures).all()):
            raise InputError("values: the model gives no epidemic that could be observed at these. Choose others.")
        fitted = frame_of(self.likelihood.with_values(figures), self.recipe.data_options.get("region", ""))
        recipe = with_frames(self.recipe, fitted, fitted.head(0))
        caveat = f"the data are made up: they were simulated from the model, with seed {seed}"
        recipe = recipe._replace(title=f"{self.title}, simulated", caveats=[*recipe.caveats, caveat])
        return self.assemble(recipe).as_part_of(self)

    def r0(self, values: Mapping[str, Any], year: float | None = None) -> xr.DataArray:
        """The basic reproduction number of a declared model, by the next-generation matrix.

        It is of the model's first population, with the seed put back among the uninfected. Interventions are off, and
        nobody starts ART by a `Treatment`, which has a number and not a rate.

        Args:
            values: Each of the model's parameters that the study does not fix: one value, or draws along a first axis.
            year: The date whose rates are taken to hold for ever. The default is the model's `first_date`.

        Returns:
            One number, or one for each `draw`. It is infinite if some people stay infectious for ever.
        """
        return reproduction.r0_at(self.model, self.recipe.model, self.priors, values, year)

    def diagram(self) -> Figure:
        """A figure of a declared model's compartments and flows. For a very large model it is a table of its flows."""
        if not self.model.about.diagram:
            raise InputError(
                f"A diagram is drawn from a declared model's flows, and {self.recipe.model} is not one. Only a "
                "DeclaredModel has a diagram."
            )
        return diagram.figure(self.model.about.diagram)

    def _model_for(self, draws: Draws) -> Model:
        """The model with its shorter steps, and ready for these values, which may lie beyond the priors."""
        ranges = {name: (float(x.min()), float(x.max())) for name, x in draws.items() if x.ndim == 1}
        return calls.refined(calls.prepared(self.model, ranges={**self.model.given.ranges, **ranges}))

    def numpyro_model(self, predict: bool = False) -> None:
        """The NumPyro model, with the antenatal bias γ integrated out.

        Args:
            predict: Whether the data's sites are drawn, and not observed.
        """
        require_float64()
        self.observe(sample_parameters(self.priors), predict)

    def observe(self, values: Values, predict: bool = False) -> None:
        """Declare the data's NumPyro sites at given parameters, so that several studies can be joined in one model.

        Args:
            values: One value of every parameter that has a prior, fixed ones too.
            predict: Whether the data's sites are drawn, and not observed.
        """
        found = calls.simulate(self.model, values, self.solved_strata)
        _observe(self.likelihood, found._replace(values=found.values[: len(self.observations)]), values, predict)

    def model_to_sample(self, shared: Values | None = None) -> None:
        """The density of `numpyro_model`, given any `shared` parameters, with the shapes of the whole study's sites.

        So a fit with rows held back compiles nothing new. Its site `EXPECTED` is of `solved_strata`.
        """
        require_float64()
        values = sample_parameters(self.priors, shared or {})
        _observe(self.likelihood.padded, calls.simulate(self.model, values, self.solved_strata), values)

    def log_likelihood(self, simulation: Simulation, values: Values | None = None) -> Float[Array, ""]:
        """The log-likelihood of the data, given the model's measures of `strata` or of `solved_strata`.

        `values` are those of the terms' own parameters.
        """
        values = {**fixed_values(self.priors), **(values or {})}
        sites = numpyro.handlers.trace(_observe).get_trace(self.likelihood.padded, simulation, values).values()
        return sum(site["fn"].log_prob(site["value"]) for site in sites if site["type"] == "sample")  # pyright: ignore[reportReturnType]

    def continued(self, draws: Mapping[str, np.ndarray], seed: int = 0) -> Draws:
        """The draws with the elements that a model's vectors take after the data end, drawn from their priors."""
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

    def contents(self) -> wording.Table:
        def row(name: str, dates: Sequence[float], likelihood: str = "") -> list[str]:
            return [name, str(len(dates)), f"{min(dates):g}", f"{max(dates):g}", likelihood]

        rows = [["Data", "Rows", "From", "To", "Likelihood"]]
        for source in dict.fromkeys(each.source for each in self.observations):
            chosen = [each for each in self.observations if each.source == source]
            dates, sites = [each.stratum.date for each in chosen], {each.site for each in chosen} - {""}
            label = f"{source}, at {counted(len(sites), 'site')}" if sites else source
            rows.append(row(label, dates, self.likelihood.described[source]))
        if self.comparison:
            rows.append(row("not fitted, for comparison", [each.stratum.date for each in self.comparison]))
        return rows if self.art is None else [*rows, row("ART", list(self.art.dates))]

    def table_of_priors(self) -> wording.Table:
        rows = ([name, str(prior), wording.capitalised(prior.meaning)] for name, prior in self.priors.items())
        return [["Parameter", "Prior", "Meaning"], *rows]

    def brief(self) -> Document:
        page = Document()
        page.heading(f"{self.title}: {self.recipe.model}, {self.variant}")
        page.section("Edits of the Spectrum file", self.edits)
        page.table(self.contents())
        page.table(ledger.table_of(self.accounts))
        page.section("Why rows are left out", ledger.reasons_of(self.accounts), folded=True)
        diagram.section(page, self.model.about.diagram, with_heading=False)
        page.table(self.table_of_priors(), folded="Priors")
        page.section("How the data were read", self.data_notes, folded=True)
        page.caveats(self.caveats, folded=True)
        return page


def _observe(likelihood: Likelihood, simulation: Simulation, values: Values, predict: bool = False) -> None:
    expected = jnp.asarray(numpyro.deterministic(EXPECTED, simulation.values))
    numpyro.factor("possible", jnp.where(simulation.possible, 0.0, -jnp.inf))
    likelihood.observe(expected, values, predict)


def require_float64() -> None:
    if not jax.config.jax_enable_x64:  # pyright: ignore[reportAttributeAccessIssue]
        raise RuntimeError("This model needs float64, and JAX is set to float32. Call numpyro.enable_x64() first.")
