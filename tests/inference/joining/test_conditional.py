"""A conditional proposal draws from the density that it states."""

import jax
import numpy as np
import pytest
from scipy import stats

from imisjax.importance import flow, mixture
from imisjax.joining.conditional import Conditional


@pytest.mark.parametrize("has_flow", [False, True])
def test_weights_against_a_known_density_average_one_at_any_shared_value(has_flow):
    rng = np.random.default_rng(0)
    scales = np.tril(0.3 * rng.normal(size=(2, 4, 4)), -1) + np.diag([1.0, 0.5, 1.2, 1.5])
    learned = flow.initial(rng, np.full(4, 0.2), scales[0], given=2)
    layers = flow.Layers(*((x + 0.02 * rng.normal(size=x.shape)).astype("float32") for x in learned.layers))
    learned = flow.with_layers(learned.centre, learned.scale, layers) if has_flow else None
    proposal = Conditional(mixture.of([0.3, 0.7], rng.normal(0, 0.5, (2, 4)), scales, freedom=4), learned)
    with jax.enable_x64(True):
        for shared in ([0.0, 0.0], [2.5, -1.0]):
            points = proposal.sample(rng, np.tile(shared, (40_000, 1)))
            ratios = np.exp(stats.norm.logpdf(points[:, 2:], 0, 0.7).sum(axis=1) - proposal.log_density(points, 2))
            assert (points[:, :2] == shared).all() and ratios.std() < 4
            assert ratios.mean() == pytest.approx(1, abs=4 * ratios.std() / 200)
