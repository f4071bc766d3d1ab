"""The paper's four fits, and the projections of each."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from hivjax.analyses.projection import parameter_values
from hivjax.analyses.projector import Arms, Projector
from hivjax.calibration.fitting import fit_once
from hivjax.models.eaton_hallett.policies import PAPER_POLICY
from hivjax.results.result import Result
from hivjax.studies.assembly import load_study
from imisjax import Progress
from imisjax.toolkit import Listener, prefixed

FIXED_INFECTIOUSNESS = (1.0, 9.2, 26.0)  # Table 1
LATE_LOBE_FROM = 1999.0  # in `decline_start_year`: the trough between the lobes
START = 2010.0
# Fig. S3's three rows. Each holds the keys that differ from `PAPER_POLICY`.
POLICIES: dict[str, dict[str, dict[str, Any]]] = {
    "Eligibility": {"All": {"eligibility": "all"}, "CD4 ≤ 350": {}, "CD4 ≤ 200": {"eligibility": "cd4_200"}},
    "Coverage": {f"{share:.0%}": {"coverage": share} for share in (0.2, 0.4, 0.6)}
    | {"80%": {}, "95%": {"coverage": 0.95}},
    "Initiation": {"At a constant rate": {}, "A year after eligibility": {"initiation": "prompt"}},
}
_DRAWS, _DRAWS_FOR_OTHER_POLICIES = 10_000, 3000


class Run(NamedTuple):
    """A fit, and the paper's policy over its draws."""

    result: Result
    years: Float[np.ndarray, " year"]
    arms: Arms

    def parameter(self, name: str) -> Float[np.ndarray, " draw"]:
        return self.result.data["posterior"][name].to_numpy()[0, :_DRAWS]

    @property
    def late(self) -> Bool[np.ndarray, " draw"]:
        return self.parameter("decline_start_year") >= LATE_LOBE_FROM

    @property
    def early_share(self) -> Float[np.ndarray, " draw"]:
        """The percent of transmission that comes from early infection, when the policy starts."""
        return 100 * self.arms["counterfactual"]["transmission_early"][:, list(self.years).index(START)]

    @property
    def reductions(self) -> Float[np.ndarray, "draw year"]:
        """Percent fewer infections per person-year, in years 1 to 30 of the policy."""
        return 100 * self.arms["impact"]["incidence_reduction"][:, self.years > START]


class Runs(NamedTuple):
    main: Run
    fixed: dict[float, Run]
    reductions: dict[str, dict[str, Float[np.ndarray, "draw year"]]]  # under each of `POLICIES`, for the first draws


def run_all(folder: Path, progress: Listener, options: Mapping[str, Any]) -> Runs:
    main_study = load_study(variant="published")
    projector = Projector(main_study.model)
    baseline = projector.futures.scenario("paper", PAPER_POLICY)

    def run(name: str, fix: dict[str, float], number: int) -> Run:
        listener = prefixed(f"Fit {number} of {1 + len(FIXED_INFECTIOUSNESS)}", progress)
        result = fit_once(load_study(variant="published", fix=fix), folder / "fits" / name, listener, options)
        listener(Progress("Projection", "the paper's policy"))
        (arms,) = projector(parameter_values(result, _DRAWS), [baseline])
        return Run(result, np.array(baseline.years), arms)

    main = run("estimated", {}, 1)
    fixed = {
        value: run(f"fixed-at-{value:g}", {"early_infectiousness": value}, number)
        for number, value in enumerate(FIXED_INFECTIOUSNESS, start=2)
    }

    progress(Progress("Projection", "the policies of Fig. S3"))
    others = [
        projector.futures.scenario(name, PAPER_POLICY | c) for row in POLICIES.values() for name, c in row.items() if c
    ]
    projected = projector(parameter_values(main.result, _DRAWS_FOR_OTHER_POLICIES), others)
    found = {s.name: main._replace(arms=arms).reductions for s, arms in zip(others, projected, strict=True)}
    usual = main.reductions[:_DRAWS_FOR_OTHER_POLICIES]
    return Runs(main, fixed, {title: {name: found.get(name, usual) for name in row} for title, row in POLICIES.items()})
