"""A paragraph of methods. Each sentence is made from the record of what was run, and never from what was asked for."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

from hivjax import measures, wording
from hivjax.inputs.reading.notes import counted
from hivjax.likelihood.normal import ANC_BIAS, ANC_EXTRA_VARIANCE, ANC_SITE_SD
from hivjax.models import MODELS
from hivjax.results.write_up import sampling
from hivjax.results.write_up.parts import Part, by_fit, in_series
from hivjax.studies.recipe import EPP_FIT, INPUT_TABLE
from hivjax.surveillance import CENSUS

_SOURCES = {
    "survey": "survey prevalence",
    "anc": "prevalence at antenatal clinics",
    "anc_routine": "prevalence in routine antenatal testing",
    CENSUS: "prevalence in routine antenatal testing at all clinics",
}
_FAMILIES = {"poisson": "Poisson", "negative_binomial": "negative binomial"}
_SETTINGS = {
    "bias": "a bias ({})",
    "offset": "an offset ({})",
    "site_sd": "site effects (standard deviation {})",
    "site_variance": "site effects (variance {})",
    "extra_variance": "an extra variance ({})",
    "log_extra_variance": "an extra variance (whose log is {})",
    "dispersion": "a dispersion parameter ({})",
}
_LIBRARIES = {"hivjax": "hivjax", "jax": "JAX", "numpyro": "NumPyro"}


def paragraph(parts: Sequence[Part], parameters: pd.DataFrame) -> str:
    """The methods of a fit of these regions, whose table of priors and posteriors is `parameters`."""
    steps = [
        *_model(parts),
        *_data(parts),
        *_likelihood(parts),
        *_inputs(parts),
        _priors(parameters),
        *_regions(parts),
        *sampling.sentences(parts),
        _versions(parts),
    ]
    return " ".join(" ".join(map(wording.sentence, steps)).split())


def _distinct(texts: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(texts))


def _by_region(parts: Sequence[Part], clauses: Sequence[Sequence[str]]) -> Iterator[str]:
    """Each part's clauses, once. One that does not hold for all the regions names those for which it does."""
    for clause in _distinct(x for each in clauses for x in each):
        regions = [part.region for part, each in zip(parts, clauses, strict=True) if clause in each]
        yield clause if len(regions) == len(parts) else f"for {in_series(regions)}, {clause}"


def _model(parts: Sequence[Part]) -> Iterator[str]:
    def fitted(part: Part) -> str:
        name, variant = part.summary["model"], part.summary["variant"]
        citation = part.summary.get("citation", MODELS[name].about.citation if name in MODELS else "")
        of_variant = "" if variant == "standard" else f", in its variant “{variant}”"
        if name in MODELS:
            return f"we fitted the model of {citation}, as implemented in hivjax (“{name}”{of_variant})"
        credit = f" ({citation})" if citation else ""
        return f"we fitted a custom model, {name.rpartition(':')[2]}{credit}{of_variant}, with hivjax"

    return _by_region(parts, [[fitted(part)] for part in parts])


def _source(name: str) -> str:
    return _SOURCES.get(name) or measures.formula(name).meaning


def _rows(parts: Sequence[Part], group: str) -> list[str]:
    """The rows in that group, as a phrase for each source."""
    rows: dict[str, list[tuple[float, str, str]]] = {}
    for part in (part for part in parts if group in part.groups):
        columns = (part.groups[group][key].to_numpy().tolist() for key in ("source", "date", "site"))
        for source, date, site in zip(*columns, strict=True):
            rows.setdefault(source, []).append((date, site, part.region))
    phrases = []
    for source, each in rows.items():
        years = sorted({int(np.floor(date)) for date, *_ in each})
        when = in_series(list(map(str, years))) if len(years) <= 4 else f"{years[0]} to {years[-1]}"
        sites = {(site, region) for _, site, region in each if site and source != CENSUS}
        has_sites = all(site for _, site, _ in each) and sites
        where = f"{counted(len(sites), 'site')}; " if has_sites else ""
        phrases.append(f"{counted(len(each), 'observation')} of {_source(source)} ({where}{when})")
    return phrases


def _region(part: Part) -> str:
    study = part.summary.get("study", {})
    return part.region or study.get("region_name") or study.get("data_options", {}).get("region", "")


def _data(parts: Sequence[Part]) -> Iterator[str]:
    regions = list(map(_region, parts))
    where = f" for {in_series(regions)}" if all(regions) else ""
    yield f"the data{where} were {in_series(_rows(parts, 'constant_data'))}"
    if compared := _rows(parts, "comparison"):
        yield f"we compared the model with, but did not fit it to, {in_series(compared)}"
    if edits := _distinct(x for part in parts for x in part.summary.get("edits", ())):
        yield f"the Spectrum file was edited as follows. {' '.join(edits)}"


def _term(described: str) -> str:
    """One term of a likelihood in words, from its description in a summary."""
    family, *rest = described.split(", ")
    link = re.search(r" \((\w+)\)", described.partition(" = ")[0])
    name, settings = family.removesuffix(link[0] if link else ""), []
    name = f"the custom function {name}" if ":" in name else _FAMILIES.get(name, name)
    for each in rest:
        key, _, value = each.partition(" = ")
        if value:
            settings.append(_SETTINGS.get(key, key.replace("_", " ") + " ({})").format(value))
        else:
            settings.append(
                "effective sample sizes"
                if "effective" in each
                else each.removeprefix("and ").replace("the sites'", "site")
            )
    if link:
        name += f" on the {link[1]} scale" if name == "normal" else f" ({link[1]} link)"
    return name + (f", with {in_series(settings)}," if settings else "")


def _terms(part: Part) -> dict[str, str]:
    """The description of each source's terms. A result that recorded none had Normal errors alone."""
    if "terms" in part.summary:
        return part.summary["terms"]
    rows, found = part.groups["constant_data"], {}
    named = {"bias": ANC_BIAS, "site_sd": ANC_SITE_SD, "extra_variance": ANC_EXTRA_VARIANCE}
    for source, link in zip(*(rows[key].to_numpy().tolist() for key in ("source", "link")), strict=True):
        settings = [f"{key} = {x}" for key, x in named.items() if source == "anc" and x in part.summary["priors"]]
        found[source] = ", ".join([f"normal ({link})", *settings])
    return found


def _likelihood(parts: Sequence[Part]) -> Iterator[str]:
    def clauses(part: Part) -> Iterator[str]:
        sources: dict[str, list[str]] = {}
        for source, described in _terms(part).items():
            each = [_term(x) for x in described.split("; ")]
            words = each[0] if len(each) == 1 else f"{' or '.join(each).removesuffix(',')}, according to the row,"
            sources.setdefault(words, []).append(_source(source))
        yield "the likelihood was " + "; ".join(f"{words} for {in_series(x)}" for words, x in sources.items())
        if not part.summary.get("normalised_likelihood", part.summary["variant"] != "published"):
            yield "antenatal misfit was counted twice, as in the authors' program, so the likelihood is not normalised"

    return _by_region(parts, [list(clauses(part)) for part in parts])


def _inputs(parts: Sequence[Part]) -> Iterator[str]:
    def clauses(part: Part) -> Iterator[str]:
        inputs = part.summary["inputs"]
        if "art" in inputs and "art_target" in part.groups["constant_data"]:
            yield f"the scale-up of ART was an input to the model, from {inputs['art']['file']}"
        if files := _distinct(x["file"] for key, x in inputs.items() if key.startswith(INPUT_TABLE) and key != EPP_FIT):
            yield f"the model's other inputs were read from {in_series(files)}"
        yield from part.summary.get("study", {}).get("caveats", ())  # such as that its data are made up

    return _by_region(parts, [list(clauses(part)) for part in parts])


def _priors(parameters: pd.DataFrame) -> str:
    counts = Counter(parameters["kind"])
    fixed = f", and fixed {counts['fixed']} more" if counts["fixed"] else ""
    return f"we gave priors to {counted(counts['estimated'], 'parameter')}{fixed} (see the table)"


def _regions(parts: Sequence[Part]) -> Iterator[str]:
    fits = by_fit(parts)
    for fit in (fit for fit in fits if "joint" in fit[0].summary):
        regions, shared = (fit[0].summary["joint"][key] for key in ("regions", "shared"))
        yield f"the regions {in_series(regions)} were fitted together, sharing {in_series(shared)}"
        if len(fit) < len(regions):
            own = in_series(list(map(_region, fit)))
            yield f"the data and parameters above are those of {own} alone, and the figures below are of the joint fit"
    if len(fits) > 1:
        are_single = all("joint" not in part.summary for part in parts)
        yield "each region was fitted separately" if are_single else "any other region was fitted separately from those"


def _versions(parts: Sequence[Part]) -> str:
    used = {
        label: _distinct(part.summary["versions"][key] for part in parts if key in part.summary["versions"])
        for key, label in _LIBRARIES.items()
    }
    seeds = _distinct(str(part.summary["settings"]["seed"]) for part in parts)
    software = in_series([f"{label} {' or '.join(x)}" for label, x in used.items() if x])
    return f"we used {software}, with the random seed{'s' if len(seeds) > 1 else ''} {in_series(seeds)}"
