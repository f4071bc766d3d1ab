"""What the release b7d589d computed. Its file was made by that release, and is never made again:

PYTHONPATH=RELEASE:RELEASE/inference python tests/released/record.py
"""

import json
from pathlib import Path

import jax
import numpy as np

import hivjax
from hivjax.analyses.projection import Projector
from imisjax.model.target import Target

HERE = Path(__file__).parent
STUDIES = {  # by name: the study and the variant
    **{
        name: (name, None)
        for name in (
            *("south-africa", "south-africa-forecast", "botswana-urban", "botswana-rural", "malawi"),
            *("kwazulu-natal", "swaziland"),
        )
    },
    "south-africa-by-age": ("south-africa-by-age", "annual"),  # that release's default
    "south-africa, published": ("south-africa", "published"),
    "south-africa-by-age, results": ("south-africa-by-age", "results"),
    "swaziland, art-by-stage": ("swaziland", "art-by-stage"),
    "r-logistic": (HERE.parents[1] / "examples" / "r-logistic" / "study.toml", None),
}
_NOT_THE_MODELS = {"growth_rate": 0.6, "anc_site_sd": 0.3, "anc_extra_variance": 0.04}


def load(name):
    study, variant = STUDIES[name]
    return hivjax.load_study(study, variant=variant)


def sites(target):
    return {"latent": list(target.shapes), "observed": {name: x.tolist() for name, x in target.observed.items()}}


def projected(study, draws):
    """The default scenario's series at every fifth year from the last, by arm and quantity."""
    fixed = {name: prior.settings["value"] for name, prior in study.priors.items() if prior.family == "fixed"}
    futures = study.model.futures
    prices = {"prep_cost": 250, "art_cost": 600} if "art_cost" in futures.options else {}  # that release's defaults
    (arms,) = Projector(study.model)(
        fixed | draws, [futures.scenario("default", {**futures.policies.example, **prices})]
    )
    return {f"{arm} {name}": x[0, ::-5] for arm, series in arms.items() for name, x in series.items()}


def _numbers(name):
    study = load(name)
    target, rng = Target(study.numpyro_model), np.random.default_rng(0)
    centre = _NOT_THE_MODELS | {key: x.default for key, x in study.model.parameters.items()}
    draws = {
        key: (centre[key] + 0.02 * min(abs(centre[key]) or 1, 1) * rng.random(2)).round(6) for key in target.shapes
    }
    found, gradient = jax.jit(jax.vmap(jax.value_and_grad(lambda values: target.likelihood(values)[0])))(draws)
    numbers = {"draws": draws, "sites": sites(target), "log_likelihood": found, "gradient": gradient}
    is_like_another = name in ("botswana-rural", "malawi", "south-africa-forecast")
    return numbers | {"projection": {} if is_like_another else projected(study, draws)}


def _write(name, entries):
    def rounded(x):
        return np.vectorize(lambda number: float(f"{number:.11g}"))(x).tolist()

    lines = (f"{json.dumps(key)}: {json.dumps(value, default=rounded)}" for key, value in entries.items())
    (HERE / name).write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    _write("numbers.json", {name: _numbers(name) for name in STUDIES})
