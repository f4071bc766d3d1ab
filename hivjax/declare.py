"""All that a model is declared with: compartments, flows, numbers by stratum, curves in time, and outputs."""

import imisjax  # noqa: F401  (before NumPyro is imported any other way: it says why)
from hivjax.models.user.compartmental.outputs import OverTheYear, Ratio, Share, Total
from hivjax.models.user.declared.compartments import Diagnosed, Infected, OnArt, People, Uninfected
from hivjax.models.user.declared.flows import (
    EVERYONE,
    Ageing,
    Entry,
    Exit,
    HivDeath,
    Infection,
    Move,
    Progression,
    Transition,
    Treatment,
)
from hivjax.models.user.declared.over_time import Series, random_walk, scale_up, spline
from hivjax.models.user.strata.labelled import Labelled, apply, by, same, table

__all__ = [
    "EVERYONE",
    "Ageing",
    "Diagnosed",
    "Entry",
    "Exit",
    "HivDeath",
    "Infected",
    "Infection",
    "Labelled",
    "Move",
    "OnArt",
    "OverTheYear",
    "People",
    "Progression",
    "Ratio",
    "Series",
    "Share",
    "Total",
    "Transition",
    "Treatment",
    "Uninfected",
    "apply",
    "by",
    "random_walk",
    "same",
    "scale_up",
    "spline",
    "table",
]
