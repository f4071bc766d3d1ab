"""What a user may choose."""

import math
from dataclasses import dataclass
from typing import Literal, get_args

from imisjax.importance.classic import Classic

Sampler = Literal["imis", "both", "nuts", "nuts-alone", "map"]
NutsStart = Literal["imis", "dispersed"]

_USUAL_ESS = 10_000
_MOST_ESS = 10_000_000  # IMIS holds all its final draws in memory
_MOST_NUTS_ESS = 96_000  # as many draws as NUTS alone makes on a CPU before it gives up


@dataclass(frozen=True, kw_only=True)
class Options:
    """The user's choices of how to sample.

    The proposal's size and training follow from the posterior, and are not options.
    """

    sampler: Sampler = "imis"
    """"both" checks IMIS with NUTS. "nuts" reports NUTS's draws. "nuts-alone" runs no IMIS, and gives no evidence.
    "map" weights draws from a Laplace approximation, and fails if that is too far from the posterior."""
    seed: int = 0
    ess: int = _USUAL_ESS
    """The least Pareto-smoothed effective sample size at which IMIS stops."""
    max_evaluations: int = 5_000_000
    """IMIS ends, converged or not, within this many likelihoods."""
    max_seconds: float | None = None
    """The whole run ends, converged or not, soon after this much time. A compilation is not cut short."""
    nuts_ess: int = 400
    """The smallest bulk effective sample size at which NUTS stops."""
    nuts_start: NutsStart = "imis"
    """"dispersed" starts the chains from the prior's side: a stronger check, and a slower one."""
    classic: Classic | None = None
    """Run Raftery and Bao's (2010) algorithm in place of ours."""

    def __post_init__(self) -> None:
        for name, kind in (("sampler", Sampler), ("nuts_start", NutsStart)):
            if getattr(self, name) not in get_args(kind):
                raise ValueError(f"{name} is {getattr(self, name)!r}. Choose from: {', '.join(get_args(kind))}.")
        for name, least in (("seed", 0), ("ess", 100), ("nuts_ess", 100), ("max_evaluations", 1000)):
            value = getattr(self, name)
            if not (value >= least and math.isfinite(value) and value == int(value)):
                raise ValueError(f"{name} is {value}, but must be a whole number of at least {least}.")
            object.__setattr__(self, name, int(value))
        self._require_reachable()
        if self.max_seconds is not None and not self.max_seconds > 0:
            raise ValueError(f"max_seconds is {self.max_seconds}, but must be positive.")
        if self.classic is not None and (self.classic.optimisations < 0 or min(self.classic[:4]) < 1):
            raise ValueError(f"{self.classic} needs positive sizes, and no fewer than 0 optimisations.")
        if self.classic is not None and self.classic.initial_draws > self.max_evaluations:
            raise ValueError(f"Classic IMIS begins with {self.classic.initial_draws:,} draws. Raise max_evaluations.")
        if self.classic is not None and self.sampler != "imis":
            raise ValueError(f"Classic IMIS runs alone, so sampler must be 'imis' and not {self.sampler!r}.")

    def _require_reachable(self) -> None:
        """Refuse an effective sample size that cannot be reached.

        A small budget with the usual target is a trial run, which is soon over and says that it fell short.
        """
        if self.nuts_ess > _MOST_NUTS_ESS:
            raise ValueError(
                f"nuts_ess is {self.nuts_ess:,}, but NUTS cannot be asked for more than {_MOST_NUTS_ESS:,}. "
                "Lower it: 400 is enough for a check."
            )
        most = 10 * _MOST_NUTS_ESS if self.sampler == "nuts-alone" else _MOST_ESS  # which aims at a tenth of `ess`
        if self.ess > most:
            raise ValueError(
                f"ess is {self.ess:,}, but no budget lets this sampler reach more than {most:,}. "
                f"Lower it: {_USUAL_ESS:,} gives each mean to 1% of its standard deviation."
            )
        has_budget = self.sampler in ("imis", "both", "nuts") and self.classic is None
        if has_budget and self.ess >= self.max_evaluations and self.ess != _USUAL_ESS:
            raise ValueError(
                f"ess is {self.ess:,}, which a budget of {self.max_evaluations:,} likelihood evaluations cannot reach, "
                "since each gives less than one effective draw. Lower ess, or raise max_evaluations."
            )
