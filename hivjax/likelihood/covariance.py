"""The covariance V of errors on a link's scale: independent errors, plus an effect for each site.

Each site's block is diagonal plus τ²·11ᵀ, so the Sherman-Morrison formula gives its inverse and
determinant in one pass, and the cost grows linearly with the number of sites.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int


class Sites(NamedTuple):
    of: Int[np.ndarray, " observation"]  # -1 for a pooled figure, which has no site effect
    members: Int[np.ndarray, "site slot"]  # each site's observations, padded. The last, empty row serves the -1
    filled: Bool[np.ndarray, "site slot"]

    @classmethod
    def named(cls, names: Sequence[str]) -> "Sites | None":
        """The sites, from the name of each observation's, which is blank for a pooled figure. None if all are blank."""
        rows: dict[str, list[int]] = {}
        for row, name in enumerate(names):
            if name:
                rows.setdefault(name, []).append(row)
        if not rows:
            return None
        of, members = np.full(len(names), -1), np.full((len(rows) + 1, max(map(len, rows.values()))), -1)
        for site, mine in enumerate(rows.values()):
            of[mine], members[site, : len(mine)] = site, mine
        return cls(of, np.maximum(members, 0), members >= 0)

    def sums(self, x: Any) -> Any:
        """The sum over each site's observations, from (..., observation) to (..., site)."""
        return (x[..., self.members] * self.filled).sum(axis=-1)


class Covariance(NamedTuple):
    """The covariance V of a series' errors. Its arrays may be NumPy's or JAX's, with leading axes for draws."""

    variance: Float[Any, "... observation"]  # sampling and extra variance
    sites: Sites | None = None
    site_variance: Float[Any, "... 1"] = 0.0  # τ²
    is_fitted: Any = 1.0  # for each observation, or for all. One that has 0 is left out of V

    @property
    def precision(self) -> Float[Any, "... observation"]:
        return self.is_fitted / self.variance

    def solve(self, x: Any) -> Any:
        """The product V⁻¹x."""
        return (x - self.at_observations(self.site_effects(x)[0])) * self.is_fitted / self.variance

    def inverse_diagonal(self) -> Any:
        return (1 - self.at_observations(self.site_effects(0.0)[1]) / self.variance) / self.variance

    def log_determinant(self) -> Any:
        independent = (jnp.log(self.variance) * self.is_fitted).sum(axis=-1)
        if self.sites is None:
            return independent
        return independent + jnp.log1p(self.site_variance * self.sites.sums(self.precision)).sum(axis=-1)

    def site_effects(self, errors: Any) -> tuple[Any, Any]:
        """The mean and variance of each site's effect, given these errors."""
        if self.sites is None:
            return 0.0, 0.0
        prior_variance = self.site_variance * self.sites.filled.any(axis=-1)
        variance = prior_variance / (1 + prior_variance * self.sites.sums(self.precision))
        return variance * self.sites.sums(errors * self.is_fitted / self.variance), variance

    def at_observations(self, by_site: Any) -> Any:
        return 0.0 if self.sites is None else by_site[..., self.sites.of]
