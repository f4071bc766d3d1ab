"""Truncated distributions that can be drawn from without TensorFlow Probability, which NumPyro's own would need."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

_HALVINGS = 70  # of the range of asinh(x), which leaves less than float64 can tell
_FURTHEST = 300.0  # in asinh(x), where the square of x is still finite


class DrawnByBisection(dist.Distribution):
    """The distribution `law`, which is `whole` between two bounds.

    A draw inverts the cumulative distribution of `whole`.
    """

    pytree_data_fields = ("law", "whole", "low", "high")

    def __init__(self, law: Any, whole: Any, low: Any = -jnp.inf, high: Any = jnp.inf) -> None:
        self.law, self.whole, self.low, self.high = law, whole, low, high
        super().__init__(law.batch_shape, validate_args=False)

    @property
    def support(self) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.law.support

    def log_prob(self, value: Any, intermediates: Any = None) -> Any:
        return self.law.log_prob(value)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        shape = (*sample_shape, *self.batch_shape)
        low, high = (
            jnp.broadcast_to(jnp.clip(jnp.arcsinh(x), -_FURTHEST, _FURTHEST), shape) for x in (self.low, self.high)
        )
        least, most = self.whole.cdf(jnp.sinh(low)), self.whole.cdf(jnp.sinh(high))
        wanted = least + (most - least) * jax.random.uniform(key, shape)

        def halved(_: Any, ends: tuple[Any, Any]) -> tuple[Any, Any]:
            middle = (ends[0] + ends[1]) / 2
            is_below = self.whole.cdf(jnp.sinh(middle)) < wanted
            return jnp.where(is_below, middle, ends[0]), jnp.where(is_below, ends[1], middle)

        return jnp.sinh(sum(jax.lax.fori_loop(0, _HALVINGS, halved, (low, high))) / 2)


def truncated(whole: Any, low: Any = None, high: Any = None) -> Any:
    """`whole` between those of the bounds that are given. It is a Gamma, or any family that NumPyro can truncate."""
    given = {key: x for key, x in {"low": low, "high": high}.items() if x is not None}
    if not given:
        return whole
    if hasattr(whole, "concentration"):  # a Gamma, which has a truncation of its own
        law = dist.TruncatedGamma(whole.concentration, whole.rate, **given)
        return DrawnByBisection(law, whole, **({"low": 0.0} | given))
    law = dist.TruncatedDistribution(whole, **given)
    return DrawnByBisection(law, whole, **given) if isinstance(whole, dist.StudentT) else law
