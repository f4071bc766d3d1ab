"""Schemas for the tables of TOML files, and the translation of pydantic's errors into our messages.

Types are strict: a number in quotes, a Boolean for a number, inf and nan are all refused. A type may bring its own
wording. Importing pydantic is slow, so a module that `hivjax --help` needs imports this one inside a function.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Annotated, Any, NamedTuple

from pydantic import (
    AfterValidator,
    BeforeValidator,
    ConfigDict,
    Field,
    TypeAdapter,
    ValidationError,
    WrapValidator,
    create_model,
)

from hivjax.errors import InputError, suggest

Wording = str | Callable[[str, Any], str]  # a template with {key} and {value}, or a function of those two

_NOT_A_NUMBER = "{key} is {value!r}, but must be a finite number. Write it without quotes, as in 0.5."
_USUAL_WORDING = {  # by the type of pydantic's error
    "missing": "'{key}' is missing. Add a line `{key} = ...`.",
    "float_type": _NOT_A_NUMBER,
    "finite_number": _NOT_A_NUMBER,
    "string_type": "{key} is {value!r}, but must be text. Put it in quotes.",
    "bool_type": "{key} is {value!r}. Write true or false, without quotes.",
    "dict_type": "'{key}' must be a table. Write [{key}] on a line of its own, and its entries below.",
}
_UNKNOWN_KEY = ("extra_forbidden", "invalid_key")
_OUT_OF_RANGE = ("greater_than", "greater_than_equal", "less_than", "less_than_equal")


def _plain_number(value: Any) -> Any:
    """Refuse what pydantic's strict float would convert but a result cannot store, such as NumPy's Booleans."""
    if not isinstance(value, int | float):
        raise ValueError(_NOT_A_NUMBER)
    return value


Number = Annotated[float, Field(strict=True, allow_inf_nan=False), BeforeValidator(_plain_number)]  # gives a float
Text = Annotated[str, AfterValidator(str.strip)]
Word = Annotated[Text, AfterValidator(str.lower)]


def _not_known(key: str, known: Sequence[str]) -> str:
    return f"'{key}' is not known here. {suggest(key, known)}"


class Schema(NamedTuple):
    """The keys that one kind of table may have, and the type of each."""

    parse: Callable[[dict[str, Any]], dict[str, Any]]  # raises pydantic's error
    keys: tuple[str, ...] = ()

    def read(
        self, table: Mapping[str, Any], place: str, unknown: Callable[[str, Sequence[str]], str] = _not_known
    ) -> dict[str, Any]:
        """Return the checked values of the keys that `table` has, in its order, or raise an `InputError`.

        The error begins with `place`, unless that is empty. `unknown` words the message for a key that is not known,
        from that key and the known ones.
        """
        try:
            return self.parse(dict(table))
        except ValidationError as error:
            message = _translated(error, self.keys, unknown)
            raise InputError(f"{place}: {message}" if place else message) from None


def _translated(error: ValidationError, known: Sequence[str], unknown: Callable[[str, Sequence[str]], str]) -> str:
    """Return our message for one fault. An unknown key comes first, since it may be a missing one misspelt."""
    fault = min(error.errors(), key=lambda each: (each["type"] not in _UNKNOWN_KEY, each["type"] != "missing"))
    kind, key, value = fault["type"], str(fault["loc"][0]), fault["input"]
    if kind in _UNKNOWN_KEY:
        return unknown(key, known)
    wording = fault.get("ctx", {})["error"].args[0] if kind == "value_error" else _USUAL_WORDING[kind]
    return wording.format(key=key, value=value) if isinstance(wording, str) else wording(key, value)


def schema(required: Mapping[str, Any], optional: Mapping[str, Any], *, ignore_others: bool = False) -> Schema:
    """Build the schema of a table from the type of each key. That takes milliseconds, so callers keep the result."""
    kinds = {**required, **optional}
    # Each key is an alias, since a user's model may have a lever named `copy` or `_x`, which a field cannot be.
    names = {key: f"key_{index}" for index, key in enumerate(kinds)}
    fields: dict[str, Any] = {
        names[key]: (kind, Field(alias=key) if key in required else Field(None, alias=key))
        for key, kind in kinds.items()
    }
    config = ConfigDict(strict=True, extra="ignore" if ignore_others else "forbid", defer_build=True)
    model = create_model("Table", __config__=config, **fields)

    def parse(table: dict[str, Any]) -> dict[str, Any]:
        found = model.model_validate(table)
        return {key: getattr(found, names[key]) for key in table if key in names}

    return Schema(parse, tuple(kinds))


def any_keys(kind: Any) -> Schema:
    """Build the schema of a table whose keys are free, and whose values are all of one type."""
    table = dict[str, kind]  # pyright: ignore[reportInvalidTypeForm]
    return Schema(TypeAdapter(table, config=ConfigDict(strict=True, defer_build=True)).validate_python)


def worded(kind: Any, wording: Wording, only: Collection[str] = ()) -> Any:
    """Return the type `kind` with a message of its own: for any fault, or `only` for some types of pydantic's error."""

    def validate(value: Any, handler: Callable[[Any], Any]) -> Any:
        try:
            return handler(value)
        except ValidationError as error:
            if only and error.errors()[0]["type"] not in only:
                raise
            raise ValueError(wording) from None

    return Annotated[kind, WrapValidator(validate)]


def such_that(kind: Any, holds: Callable[[Any], bool], wording: Wording) -> Any:
    """Return the type of those values of `kind` for which a test holds."""

    def validate(value: Any) -> Any:
        if not holds(value):
            raise ValueError(wording)
        return value

    return Annotated[kind, AfterValidator(validate)]


def bounded(wording: Wording, **bounds: Any) -> Any:
    """Return the type of a number within `bounds`, which are pydantic's `ge`, `gt`, `le` and `lt`."""
    return worded(Annotated[Number, Field(**bounds)], wording, only=_OUT_OF_RANGE)


def list_of_tables(wording: Wording, *, or_one: bool = False, **lengths: Any) -> Any:
    """Return the type of the tables under `[[name]]`. With `or_one`, a single `[name]` counts as a list of one."""
    tables = Annotated[list[dict], Field(**lengths)]
    listed = Annotated[tables, BeforeValidator(lambda given: [given] if isinstance(given, dict) else given)]
    return worded(listed if or_one else tables, wording)
