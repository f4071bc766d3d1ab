"""The mistakes in a declaration that only its numbers show. They are tried at the first date, near the defaults."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.models.user.compartmental.equations import as_arrays
from hivjax.models.user.compartmental.probe import ART, never_read, usual_values
from hivjax.models.user.declared.written_out import WrittenOut
from hivjax.models.user.strata.lines import fault
from imisjax.toolkit import quick_jit

_ROUNDING = 0.021  # by which shares that were typed to two places may miss 1
_YEARS = np.arange(80.0)  # since the first date


def require_sound_numbers(kind: type[WrittenOut]) -> None:
    model, lines = kind(art=ART), {}

    def tried(p: Any) -> tuple[list, Any]:
        year, start = jnp.asarray(float(kind.first_date)), model.initial_state(p)
        accounts = model.accounts(year, start, p)
        lines["mixing"] = [line for line, _ in accounts.people.shares_of_partners]
        shares = [jnp.ravel(x.values) for _, x in accounts.people.shares_of_partners]
        if not (accounts.art and accounts.art.flow.number is not None):
            return shares, None
        lines["art"] = accounts.art.flow.line
        wanted = jax.vmap(lambda later: jnp.sum(model.art_wanted(year + later, start, p).values))(_YEARS)
        return shares, (wanted, jnp.sum(accounts.art.treated.values))

    with jax.enable_x64(True):
        shares, art = jax.device_get(quick_jit(tried)(_values(kind)))
    for line, sums in zip(lines["mixing"], shares, strict=True):
        for wrong in sums[(np.abs(sums - 1) > _ROUNDING) & (np.abs(sums) > 1e-9)][:1]:
            raise fault(
                f"in mixing, the shares of one person's partners add up to {wrong:.3g}, and not to 1. Check that each "
                "matrix is listed once, and that its partner_ dimension is the one that it sums over. Divide a matrix "
                "of contacts by its sum over that, and multiply the force of infection by the sum.",
                line,
            )
    if art and art[1] == 0 and art[0][0] > 0.01 * np.nanmax(art[0]):
        raise fault(
            f"the Treatment's number is {art[0][0]:,.4g} already in {kind.first_date:g}, when nobody is on ART. Begin "
            "its Series with a date at which it was 0; or put those people on ART in initial_state.",
            lines["art"],
        )


def has_numbers_on_art(kind: type[WrittenOut]) -> bool:
    """Whether a `Treatment` follows numbers of people that have nothing to do with the model's own size."""
    if not kind.has_treatment:
        return False
    model, year = kind(art=ART), float(kind.first_date)
    with jax.enable_x64(True):
        p = _values(kind)
        start = jax.eval_shape(model.initial_state, p)
    return len(never_read(lambda state: model.art_wanted(jnp.asarray(year), state, p).values, start)) == len(start)


def _values(kind: type[WrittenOut]) -> dict[str, Any]:
    return as_arrays(usual_values(kind) | dict.fromkeys(kind.interventions, 0.0))
