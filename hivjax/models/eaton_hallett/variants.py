"""Where the authors' program departs from their text: two sets of settings for one model."""

from typing import NamedTuple


class Variant(NamedTuple):
    anc_misfit_weight: float  # 1/2 in Eq. S31
    euler: bool  # Euler steps of 0.1 years with ART starts as jumps, in place of the ODE
    womens_start_ratio: float  # women's rate of starting ART against men's
    failing_exit_rate: float  # per year, out of "treatment failing"
    second_dropout_arrival_rate: float  # per year; people leave effective second ART at 0.06
    early_starters_return: bool  # whether dropouts who began ART in early infection reappear


VARIANTS = {
    "corrected": Variant(
        anc_misfit_weight=0.5,
        euler=False,
        womens_start_ratio=1.8,
        failing_exit_rate=1 / 2.3,
        second_dropout_arrival_rate=0.06,
        early_starters_return=True,
    ),
    "published": Variant(
        anc_misfit_weight=1.0,
        euler=True,
        womens_start_ratio=1.4,
        failing_exit_rate=0.4792898,
        second_dropout_arrival_rate=0.088,
        early_starters_return=False,
    ),
}
