"""A study: a model, its priors and its data, read and checked; and the NumPyro model that they make."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import jax
import numpyro
from jaxtyping import Array, Float

from hivjax.bundled import bundled
from hivjax.errors import InputError, suggest
from hivjax.inputs import text
from hivjax.inputs.art import read_art
from hivjax.inputs.prevalence import Observation, read_prevalence
from hivjax.inputs.priors import read_priors, with_fixed
from hivjax.inputs.text import Source
from hivjax.likelihood import Data, observe
from hivjax.models import MODELS
from hivjax.models.protocol import ArtHistory, Model, Simulation, Stratum
from hivjax.priors import ANC_BIAS, Priors, sample_parameters

DEFAULT_STUDY = "south-africa"


@dataclass(frozen=True, repr=False)
class Study:
    """Made by `load_study`. Its fields other than `name`, `title` and `variant` are internal."""

    name: str
    title: str
    model_name: str
    variant: str
    model: Model
    priors: Priors
    observations: list[Observation]
    art: ArtHistory | None
    sources: Mapping[str, Source]  # the files: "study", "priors", "prevalence" and perhaps "art"
    notes: tuple[str, ...] = ()  # for the verdict

    def __repr__(self) -> str:
        return f"<Study '{self.title}': {self.model_name} ({self.variant}), {len(self.observations)} observations>"

    @property
    def strata(self) -> list[Stratum]:
        return [observation.stratum for observation in self.observations]

    def numpyro_model(self, predict: bool = False) -> None:
        """The NumPyro model, with γ integrated out. With `predict`, `survey` and `anc` are drawn, not observed."""
        if not jax.config.jax_enable_x64:  # pyright: ignore[reportAttributeAccessIssue]
            raise RuntimeError("This model needs float64, and JAX is set to float32. Call numpyro.enable_x64() first.")
        self._observe(self.model.simulate(sample_parameters(self.priors), self.strata), predict)

    def log_likelihood(self, simulation: Simulation) -> Float[Array, ""]:
        """Of the data, given the prevalence of `strata`."""
        sites = numpyro.handlers.trace(self._observe).get_trace(simulation).values()
        return sum(site["fn"].log_prob(site["value"]) for site in sites if site["type"] == "sample")  # pyright: ignore[reportReturnType]

    def _observe(self, simulation: Simulation, predict: bool = False) -> None:
        observe(
            simulation,
            Data.of(self.observations),
            self.priors.get(ANC_BIAS),
            self.model.anc_misfit_weight,
            predict,
        )


def load_study(
    study: str | Path = DEFAULT_STUDY,
    *,
    variant: str | None = None,
    priors: str | Path | None = None,
    prevalence: str | Path | None = None,
    art: str | Path | None = None,
    fix: Mapping[str, float] | None = None,
) -> Study:
    """Read a study file, or a bundled study by name. The other arguments replace what it says.

    Raises `InputError`, naming the file, the place and the cure. Nothing is compiled.
    """
    source = text.read(_file_or_bundled(study, Path(), bundled("data") / "studies", "study"))
    content, place, folder = text.toml(source), str(source.path), source.path.parent
    text.check_keys(content, ("model", "priors", "data"), ("title", "variant", "fix"), place)
    for key in ("data", "fix"):
        if not isinstance(content.setdefault(key, {}), dict):
            raise InputError(
                f"{place}: '{key}' must be a table. Write [{key}] on a line of its own, and its entries below."
            )
    text.check_keys(content["data"], ("prevalence",), ("art",), f"{place}, [data]")

    model_name = text.string(content, "model", place)
    named_variant = text.string(content, "variant", place) if "variant" in content else None
    variant = checked_variant(model_name, variant or named_variant, place, "--variant" if variant else place)
    kind = MODELS[model_name]

    sources = {"study": source}
    wanted = (priors, Path()) if priors else (text.string(content, "priors", place), folder)
    sources["priors"] = text.read(_file_or_bundled(*wanted, bundled("priors"), "priors"))
    for key, replacement in (("prevalence", prevalence), ("art", art)):
        if replacement or key in content["data"]:
            sources[key] = text.read(replacement or folder / text.string(content["data"], key, f"{place}, [data]"))

    observations = read_prevalence(sources["prevalence"], kind.cannot_predict)
    history = read_art(sources["art"]) if "art" in sources else None
    chosen = read_priors(sources["priors"], kind.parameters, has_anc=any(each.source == "anc" for each in observations))
    chosen = with_fixed(
        chosen,
        content["fix"],
        kind.parameters,
        f"{place}, [fix]" if content["fix"] else str(sources["priors"].path),
    )
    chosen = with_fixed(chosen, fix or {}, kind.parameters, "--fix")

    title = text.string(content, "title", place) if "title" in content else source.path.stem
    notes = ()
    if prevalence and history and not art:
        notes = (f"the prevalence data were replaced, but the ART history is still that of '{title}'",)
    if prevalence:  # the study's title describes other data
        title = Path(prevalence).name
    model = kind(variant, history, {name: prior.support for name, prior in chosen.items()})
    return Study(source.path.stem, title, model_name, variant, model, chosen, observations, history, sources, notes)


def checked_variant(model_name: str, variant: str | None, model_place: str, variant_place: str) -> str:
    """`variant`, or the model's default."""
    if model_name not in MODELS:
        raise InputError(f"{model_place}: there is no model '{model_name}'. {suggest(model_name, MODELS)}")
    variants = MODELS[model_name].variants
    if variant is not None and variant not in variants:
        raise InputError(f"{variant_place}: {model_name} has no variant '{variant}'. {suggest(variant, variants)}")
    return variant or variants[0]


def _file_or_bundled(name: str | Path, folder: Path, library: Path, what: str) -> Path:
    path = folder / Path(name).expanduser()
    names = sorted(file.stem for file in library.glob("*.toml"))
    if path.is_file() or path.is_fifo():
        return path
    if str(name) in names:
        return library / f"{name}.toml"
    raise InputError(
        f"{path}: there is no such {what} file. Check the path, or use a bundled name: {', '.join(names)}."
    )
