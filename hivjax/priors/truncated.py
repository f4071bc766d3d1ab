"""Truncated distributions that can be drawn from without TensorFlow Probability, which NumPyro's own would need."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

_TRIES = 100  # draws from the whole distribution, before its cumulative distribution is inverted
_HALVINGS = 70  # of the range of asinh(x), which leaves less than float64 can tell
_FURTHEST = 300.0  # in asinh(x), where the square of x is still finite


class Drawable(dist.Distribution):
    """The truncated `law`, which is `whole` between two bounds, with a way to draw from it."""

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
        """Draw from `whole` until a draw lies within the bounds. That is quick, unless they hold little of it."""
        # As an argument of `jit` its settings reach the loops as values, so other settings need no other program.
        return _drawn(self, key, tuple(sample_shape))

    def _drawn(self, key: Any, sample_shape: tuple[int, ...]) -> Any:
        shape, whole = (*sample_shape, *self.batch_shape), self.whole.expand(self.batch_shape)

        def is_outside(x: Any) -> Any:
            return ~((self.low < x) & (x < self.high))

        def tried_again(state: tuple[Any, Any]) -> tuple[Any, Any]:
            tries, x = state
            return tries + 1, jnp.where(is_outside(x), whole.sample(jax.random.fold_in(key, tries), sample_shape), x)

        start = 0, jnp.full(shape, jnp.nan)
        drawn = jax.lax.while_loop(lambda state: (state[0] < _TRIES) & is_outside(state[1]).any(), tried_again, start)[
            1
        ]
        shares = jax.random.uniform(jax.random.fold_in(key, _TRIES), shape)
        return jnp.where(is_outside(drawn), self._quantiles(shares, _HALVINGS * is_outside(drawn).any()), drawn)

    def _quantiles(self, shares: Any, halvings: Any) -> Any:
        """The values below which these `shares` of the mass lie, by bisection."""
        ends = (jnp.clip(jnp.arcsinh(x), -_FURTHEST, _FURTHEST) for x in (self.low, self.high))
        low, high = (jnp.broadcast_to(x, shares.shape).astype(shares.dtype) for x in ends)
        least, most = self.whole.cdf(jnp.sinh(low)), self.whole.cdf(jnp.sinh(high))

        def halved(_: Any, ends: tuple[Any, Any]) -> tuple[Any, Any]:
            middle = (ends[0] + ends[1]) / 2
            is_below = self.whole.cdf(jnp.sinh(middle)) < least + (most - least) * shares
            return jnp.where(is_below, middle, ends[0]), jnp.where(is_below, ends[1], middle)

        return jnp.sinh(sum(jax.lax.fori_loop(0, halvings, halved, (low, high))) / 2)


_drawn = jax.jit(Drawable._drawn, static_argnums=2)


def truncated(whole: Any, low: Any = None, high: Any = None) -> Any:
    """`whole` between those of the bounds that are given. It is a Gamma, or any family that NumPyro can truncate."""
    given = {key: x for key, x in {"low": low, "high": high}.items() if x is not None}
    if not given:
        return whole
    if hasattr(whole, "concentration"):  # a Gamma, which has a truncation of its own
        law = dist.TruncatedGamma(whole.concentration, whole.rate, **given)
        return Drawable(law, whole, **({"low": 0.0} | given))
    law = dist.TruncatedDistribution(whole, **given)
    return Drawable(law, whole, **given) if isinstance(whole, dist.StudentT) else law
