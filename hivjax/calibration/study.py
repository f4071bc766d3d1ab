"""A study: a model, its priors and its data, read and checked; and the NumPyro model that they make."""

import functools
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpyro
from jaxtyping import Array, Float

from hivjax import wording
from hivjax.calibration.recipe import INPUT_TABLE, Recipe, model_class, read_study
from hivjax.inputs.art import read_art
from hivjax.inputs.options import DataOptions
from hivjax.inputs.prevalence import comparison_options, read_comparison, read_prevalence
from hivjax.inputs.text import Source
from hivjax.likelihood.normal import Data, observe
from hivjax.models.compartmental import CompartmentalModel
from hivjax.models.compartmental import loading as own_model
from hivjax.models.protocol import Model, Programme, Simulation
from hivjax.pages.document import Displayed, Document
from hivjax.priors.file import read_priors, with_fixed
from hivjax.priors.parameter import Ranges, Values
from hivjax.priors.prior import ANC_BIAS, Priors, fixed_values, sample_parameters
from hivjax.surveillance import FURTHER_MEASURES, ArtHistory, Observation, Stratum

Read = TypeVar("Read")

DEFAULT_STUDY = "south-africa"
_WHO_ELIGIBILITY = ((1950.0, 200.0), (2010.0, 350.0), (2016.0, math.inf))


@dataclass(frozen=True, repr=False)
class Study(Displayed):
    """Made by `load_study`. Its attributes other than `name`, `title` and `variant` are internal."""

    recipe: Recipe
    model: Model
    priors: Priors
    observations: list[Observation]
    comparison: list[Observation]  # shown, but not fitted
    art: Programme | None
    data_notes: list[str]  # what was assumed or left out in reading the data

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
    def sources(self) -> Mapping[str, Source]:
        return self.recipe.sources

    @property
    def strata(self) -> list[Stratum]:
        return [observation.modelled for observation in self.observations]

    @property
    def is_normalised(self) -> bool:
        """Whether the likelihood is a density of the data."""
        return self.model.anc_misfit_weight == 0.5 or ANC_BIAS not in self.priors

    def model_for(self, ranges: Ranges) -> Model:
        """The study's model, with its own input tables, for parameters in other ranges than those of its priors."""
        return type(self.model)(self.variant, self.art, ranges)

    def numpyro_model(self, predict: bool = False) -> None:
        """The NumPyro model, with γ integrated out. With `predict`, `survey` and `anc` are drawn, not observed."""
        require_float64()
        values = sample_parameters(self.priors)
        self._observe(self.model.simulate(values, self.strata), values, predict)

    def log_likelihood(self, simulation: Simulation, values: Values | None = None) -> Float[Array, ""]:
        """Of the data, given the prevalence of `strata`, and the `values` of any antenatal variances."""
        values = {**fixed_values(self.priors), **(values or {})}
        sites = numpyro.handlers.trace(self._observe).get_trace(simulation, values).values()
        return sum(site["fn"].log_prob(site["value"]) for site in sites if site["type"] == "sample")  # pyright: ignore[reportReturnType]

    def _observe(self, simulation: Simulation, values: Values, predict: bool = False) -> None:
        data = Data.of(self.observations)
        observe(simulation, values, data, self.priors.get(ANC_BIAS), self.model.anc_misfit_weight, predict)

    def contents(self) -> wording.Table:
        rows = [["Data", "Rows", "From", "To"]]
        for source, count in Counter(each.source for each in self.observations).items():
            chosen = [each for each in self.observations if each.source == source]
            dates, sites = [each.stratum.date for each in chosen], {each.site for each in chosen} - {""}
            rows.append(
                [source + f", at {len(sites)} sites" * bool(sites), str(count), f"{min(dates):g}", f"{max(dates):g}"]
            )
        for name, dates in (
            ("not fitted, for comparison", [each.stratum.date for each in self.comparison]),
            ("ART", [] if self.art is None else list(self.art.dates)),
        ):
            if dates:
                rows.append([name, str(len(dates)), f"{min(dates):g}", f"{max(dates):g}"])
        return rows

    def table_of_priors(self) -> wording.Table:
        rows = ([name, str(prior), wording.capitalised(prior.meaning)] for name, prior in self.priors.items())
        return [["Parameter", "Prior", "Meaning"], *rows]

    def brief(self) -> Document:
        page = Document()
        page.heading(f"{self.title}: {self.recipe.model}, {self.variant}")
        page.table(self.contents())
        page.table(self.table_of_priors(), folded="Priors")
        page.section("How the data were read", self.data_notes, folded=True)
        page.caveats(self.model.caveats, folded=True)
        return page


def require_float64() -> None:
    if not jax.config.jax_enable_x64:  # pyright: ignore[reportAttributeAccessIssue]
        raise RuntimeError("This model needs float64, and JAX is set to float32. Call numpyro.enable_x64() first.")


def load_study(
    study: str | Path = DEFAULT_STUDY,
    *,
    model: str | type | None = None,
    variant: str | None = None,
    priors: str | Path | None = None,
    prevalence: str | Path | None = None,
    art: str | Path | None = None,
    comparison: str | Path | None = None,
    fix: Mapping[str, float] | None = None,
    dropout: float | None = None,
    **data_options: Any,
) -> Study:
    """Read a study file, or a bundled study by name. The other arguments replace what it says.

    `model` may be your own, as "my_model.py:MyModel" or as the class itself. Its file is run.
    `data_options` are the other keys of its [data] table, such as `region` and `until`.
    Raises `InputError`, naming the file, the place and the cure. Nothing is compiled.
    """
    files = {"priors": priors, "prevalence": prevalence, "art": art, "comparison": comparison}
    return assemble(read_study(study, variant, fix, dropout, model, **files, **data_options))


def assemble(recipe: Recipe) -> Study:
    kind, sources, options = _kind_of_model(recipe), recipe.sources, DataOptions(**recipe.data_options)
    sources = {key: x._replace(first_rules=recipe.reading_rules == 1) for key, x in sources.items()}
    notes, cannot_predict = list(recipe.data_notes), functools.partial(_cannot_predict, kind)

    def noted(key: str, found: tuple[Read, list[str]]) -> Read:
        notes.extend(f"{sources[key].path.name}: {note}" for note in found[1])
        return found[0]

    observations = noted("prevalence", read_prevalence(sources["prevalence"], cannot_predict, options))
    comparison = []
    if options.until is not None:
        later = read_comparison(sources["prevalence"], cannot_predict, options, options.region, options.until)
        comparison += later[0]  # its notes have been made already
    if "comparison" in sources:
        others = read_comparison(sources["comparison"], cannot_predict, comparison_options(options), options.region)
        comparison += noted("comparison", others)
    programme = None
    if "art" in sources:
        history = noted("art", read_art(sources["art"], options))
        last_date = max(x.stratum.date for x in observations + comparison)
        programme = noted("art", _programme(history, recipe, last_date, kind.has_eligibility))

    if issubclass(kind, CompartmentalModel) and kind.has_art != ("art" in sources):
        without = "the study has no ART file, so the model's art_target is 0"
        notes.append(without if kind.has_art else "the model's counts have no on_art, so it is taken to ignore ART")

    data = Data.of(observations)
    priors = read_priors(sources["priors"], kind.parameters, bool(data.is_anc.any()), data.sites is not None)
    place = f"{sources['study'].path}, [fix]" if recipe.fix else str(sources["priors"].path)
    priors = with_fixed(priors, recipe.fix, kind.parameters, place)
    priors = with_fixed(priors, recipe.also_fix, kind.parameters, "--fix")

    if data.is_anc.all():
        alone = "only antenatal data are fitted, so the level of the epidemic rests on the prior of their bias"
        recipe = recipe._replace(warnings=list(dict.fromkeys([*recipe.warnings, alone])))
    model = kind(recipe.variant, programme, {name: prior.support for name, prior in priors.items()})
    return Study(recipe, model, priors, observations, comparison, programme, list(dict.fromkeys(notes)))


def reads_alike(one: Study, other: Study) -> bool:
    """Whether the same text gave the same data. It need not, if the two were read by different rules."""
    if one.recipe.reading_rules == other.recipe.reading_rules:
        return True
    treated = [list(each.art.fractions) if each.art else [] for each in (one, other)]
    return one.observations == other.observations and treated[0] == treated[1]


def require_same_model(recipe: Recipe) -> None:
    if source := recipe.sources.get("model"):
        own_model.require_unchanged(own_model.model_class(recipe.model, source), source, recipe.fingerprint)


def _kind_of_model(recipe: Recipe) -> type[Model]:
    """The model's class; or a subclass that carries the study's input tables and caveats."""
    require_same_model(recipe)
    kind = model_class(recipe.model, recipe.sources)
    tables = {key.removeprefix(INPUT_TABLE): x for key, x in recipe.sources.items() if key.startswith(INPUT_TABLE)}
    if tables:
        kind = kind.with_inputs(tables)
    return type(kind.__name__, (kind,), {"caveats": (*kind.caveats, *recipe.caveats)}) if recipe.caveats else kind


def _cannot_predict(kind: type[Model], stratum: Stratum) -> str | None:
    """A model is asked only about what it has said that it knows of."""
    if stratum.population and not kind.populations:
        return "the model has no named subpopulations"
    if stratum.measure in FURTHER_MEASURES and stratum.measure not in kind.further_measures:
        return f"the model does not give the {FURTHER_MEASURES[stratum.measure]}"
    return kind.cannot_predict(stratum)


def _programme(
    history: ArtHistory, recipe: Recipe, last_date: float, has_eligibility: bool
) -> tuple[Programme, list[str]]:
    settings, notes = dict(recipe.programme), []
    given = tuple((date, math.inf if cd4 == "all" else cd4) for date, cd4 in settings.pop("eligibility", ()))
    eligibility = given or history.eligibility or _WHO_ELIGIBILITY
    if not has_eligibility:
        notes += [f"this model's own equations say who is treated, so {key} is not used" for key in recipe.programme]
        eligibility, settings = (), {}
    if eligibility is _WHO_ELIGIBILITY and max(last_date, history.dates[-1]) > 2010:
        notes.append(
            "no CD4 thresholds are given, so WHO's are assumed (200, then 350 from 2010, and everyone from 2016): "
            "to change them, give `eligibility` under [programme]"
        )
    if last_date > history.dates[-1] + 1:
        notes.append(f"the ART series ends at {history.dates[-1]:g}, and the share on ART is held level from then on")
    if recipe.data_options.get("region"):
        notes.append("the region is given the fraction of adults on ART in this file, which is usually the nation's")
    return Programme(history.dates, history.fractions, eligibility, **settings), notes
