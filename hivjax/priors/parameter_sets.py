"""Parameter sets for `hivjax simulate`: one to a row, with a column for each element."""

from collections.abc import Collection, Mapping

import numpy as np

from hivjax.errors import InputError
from hivjax.inputs.reading.table import column_names, rows
from hivjax.inputs.reading.text import Source
from hivjax.priors.parameter import Parameter, Shape


def read_parameters(
    source: Source, parameters: Mapping[str, Parameter], shapes: Mapping[str, Shape], optional: Collection[str] = ()
) -> dict[str, np.ndarray]:
    """The values of each parameter in a table, with one set to a row.

    Other columns are ignored, so that the output can be fed back in. All but the `optional` parameters must be there.
    """
    columns = {name: column_names(shapes[name].elements) for name in parameters}
    table = rows(source, [column for name in parameters if name not in optional for column in columns[name]])
    given = {name: each for name, each in parameters.items() if set(columns[name]) <= table[0].cells.keys()}
    for row in table:
        for name, (_, _, lowest, highest, *_) in given.items():
            for column in (column for column in columns[name] if not lowest <= row.number(column) <= highest):
                raise InputError(
                    f"{row.place}: {column} is {row.number(column):g}, but makes sense only from {lowest:g} to "
                    f"{highest:g}. Correct it."
                )
    return {
        name: np.reshape([list(map(row.number, columns[name])) for row in table], (-1, *shapes[name].sizes))
        for name in given
    }


def as_long_as_given(source: Source, shape: Shape, most: int) -> Shape:
    """A vector's shape, lengthened to the last element that the table gives, up to `most`.

    Its elements count up from 1, and may go on past those that are fitted.
    """
    (dim,), columns = shape.labels, rows(source, [])[0].cells
    longest = column_names(Shape.of(shape.name, [dim], {dim: range(1, most + 1)}).elements)
    length = max([len(shape.elements), *(index + 1 for index, name in enumerate(longest) if name in columns)])
    return Shape.of(shape.name, [dim], {dim: range(1, length + 1)})
