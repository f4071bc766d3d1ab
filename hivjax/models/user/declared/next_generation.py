"""The linear algebra of R0 (van den Driessche and Watmough 2002): the matrix F V⁻¹, and its largest eigenvalue.

None of it calls LAPACK. So it runs on any device, and a program that includes it need not take turns with others.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

# Someone who can never leave is taken to stay for 1e200 years. No finite stay comes near what they then cause.
_SLOWEST, _ENDLESS = 1e-200, 1e30
_PANEL = 16  # the most cells that are taken out at once. With two panels or fewer, compiling costs more than is saved
_SQUARINGS = 36  # the error of the eigenvalue is about 2 to the minus this, times the log of the matrix's condition


def time_spent(
    moves: Float[Array, "to cell"], exits: Float[Array, " cell"], starts: Float[Array, "cell start"]
) -> Float[Array, "cell start"]:
    """V⁻¹ `starts`: the years that people spend in each cell, from the rates of moving between cells and of leaving.

    The cells are taken out in turn, and whoever would enter one goes straight on to where it leads (Grassmann, Taksar
    and Heyman 1985). Nothing is subtracted, so a set of cells that nobody leaves is never hidden by rounding.
    """
    panels = -(-len(exits) // _PANEL)
    return _in_panels(moves, exits, starts, -(-len(exits) // panels) if panels > 2 else 1)


def _in_panels(moves: Array, exits: Array, starts: Array, size: int) -> Array:
    """`time_spent`, with `size` cells taken out at a time."""
    count, spare = len(exits), -len(exits) % size
    cells = count + spare
    # A column for each cell and each start. The rows are where people go: to the cells, and out of the model.
    table = jnp.concatenate([jnp.pad(moves, (0, spare)), jnp.pad(starts, ((0, spare), (0, 0)))], axis=1)
    out = jnp.concatenate([exits, jnp.ones(spare), jnp.zeros(starts.shape[1])])
    number = jnp.arange(cells)

    def take_out(panel: Array, carried: tuple[Array, Array]) -> tuple[Array, Array]:
        # The row of a cell that has been taken out holds the years that are spent in it on the way.
        (table, out), first = carried, panel * size
        columns, rows = (jax.lax.dynamic_slice_in_dim(table, first, size, axis) for axis in (1, 0))
        own_exits = jax.lax.dynamic_slice_in_dim(out, first, size)
        away = own_exits + jnp.where((number >= first + size)[:, None], columns, 0).sum(axis=0)
        if size == 1:
            years = rows / jnp.maximum(away, _SLOWEST)
            table, out = table + columns * years, out + own_exits * years[0]
        else:
            years = _in_panels(jax.lax.dynamic_slice_in_dim(columns, first, size), away, jnp.eye(size), 1) @ rows
            table, out = table + columns @ years, out + own_exits @ years
        return jax.lax.dynamic_update_slice_in_dim(table, years, first, 0), out

    return jax.lax.fori_loop(0, cells // size, take_out, (table, out))[0][:count, cells:]


def spectral_radius(matrix: Float[Array, "new old"]) -> Float[Array, ""]:
    """The largest eigenvalue of a matrix that has no negative entry; or infinity, if one is endless.

    It is the nth root of the size of the nth power (Gelfand's formula), which holds for two sexes too. Their
    eigenvalues are ±R0, so the usual iteration on a vector would never settle.
    """

    def square(step: Array, carried: tuple[Array, Array]) -> tuple[Array, Array]:
        power, log_radius = carried
        size = power.sum()
        power /= jnp.where(size > 0, size, 1)
        return power @ power, log_radius + jnp.log(size) * 0.5**step

    log_radius = jax.lax.fori_loop(0, _SQUARINGS, square, (matrix, jnp.zeros(())))[1]
    return jnp.where((matrix > _ENDLESS).any(), jnp.inf, jnp.exp(log_radius))
