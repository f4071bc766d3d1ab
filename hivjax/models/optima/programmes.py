"""Programmes that act on the quantities of Optima's tables, population by population."""

from hivjax.bundled import bundled
from hivjax.errors import InputError
from hivjax.inputs.reading import text
from hivjax.inputs.reading.text import Source
from hivjax.models.optima.tables import QUANTITIES, STAGES, Tables
from hivjax.policy import programmes
from hivjax.policy.programmes import SATURATIONS, Curves, Fundable, Programmes
from hivjax.policy.scenario import Lever

BUNDLED_PROGRAMMES = bundled("data") / "swaziland" / "programmes.toml"
TREATMENT_RATES = (*(f"art_rate_{stage}" for stage in STAGES), "second_line_rate")
_CURVES: Curves = {
    "saturating": (("acts_on", "unfunded_multiple"), ("populations", *SATURATIONS)),
    "new": (("acts_on", "cost_scale"), ("populations", *SATURATIONS)),
    "cumulative": (("acts_on", "cost_scale"), ("populations", *SATURATIONS)),
    "treatment": (("first_line_cost", "second_line_cost"), ()),
    "none": ((), ()),
}


def read_programmes(source: Source, tables: Tables) -> Programmes:
    levers = {name: Lever(name, highest=highest) for name, (_, highest) in QUANTITIES.items()}
    file = programmes.read_programmes(
        source, Fundable(levers, tables.start, _CURVES, (), tables.codes, TREATMENT_RATES)
    )
    for programme in (programme for programme in file.each if "circumcised" in programme.acts_on):
        if any(tables.populations[index].sex == "female" for index in programme.populations):
            raise InputError(
                f"{source.path}, programme {programme.name}: it circumcises women. List only men's populations."
            )
    return file


def acted_on(source: Source) -> set[str]:
    """Return the names that a file's programmes act on, as far as can be told before it has been checked."""
    tables = text.toml(source).get("programme")
    given = [x.get("acts_on") for x in tables if isinstance(x, dict)] if isinstance(tables, list) else []
    return {str(name).casefold() for names in given for name in (names if isinstance(names, list) else [names])}
