"""Parameters that a researcher's own model declares, and never uses."""

from typing import Any

import numpy as np

from hivjax.models import calls
from hivjax.models.base import Model
from hivjax.models.user.audit import yearly
from hivjax.models.user.compartmental.adapter import Adapter
from hivjax.models.user.compartmental.probe import never_read, unread_by_equations
from hivjax.priors.parameter import Values
from hivjax.surveillance import Stratum


def unread_parameters(model: Model, values: Values, strata: list[Stratum]) -> list[str]:
    """The parameters in `values`, which is one draw, that the model never uses.

    The program is read and not run, so a late or small effect counts.
    """
    if isinstance(model, Adapter):
        return [name for name in unread_by_equations(model.kind) if name in values]
    dates, groups = yearly.dates_and_groups(model, min(x.date for x in strata) - 1, max(x.date for x in strata))

    def outputs(values: Values) -> Any:
        found: list[Any] = [calls.simulate(model, values, strata), dict(model.derived(values))]
        if groups:
            found.append(yearly.counted(model, dates, groups, {name: x[..., None] for name, x in values.items()}))
        if calls.has_policies(model):
            found.append(model.futures.simulate(values, model.futures.scenario("default", {})))
        return found

    return list(never_read(outputs, {name: np.asarray(x, float) for name, x in model.own(values).items()}))
