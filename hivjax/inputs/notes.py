"""Phrases for the readers' notes: lower-case clauses, each about a whole group of rows."""

from collections.abc import Iterable


def listed(names: Iterable[object], most: int = 8) -> str:
    distinct = list(dict.fromkeys(map(str, names)))
    return ", ".join(distinct[:most]) + (f" and {len(distinct) - most} more" if len(distinct) > most else "")


def spans(numbers: Iterable[float]) -> str:
    """Row numbers or years, as in "4-135, 140"."""
    whole = {int(number) for number in numbers}
    firsts, lasts = (sorted(x for x in whole if x + step not in whole) for step in (-1, 1))
    return listed((a if a == b else f"{a}-{b}" for a, b in zip(firsts, lasts, strict=True)), most=12)


def row_numbers(numbers: Iterable[int]) -> str:
    distinct = set(numbers)
    return f"{'row' if len(distinct) == 1 else 'rows'} {spans(distinct)}"


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def left_out(numbers: Iterable[int], why: str, what: str = "") -> list[str]:
    """One note about these rows, or none if there are none."""
    distinct = set(numbers)
    subject = f"{counted(len(distinct), 'row')} {what}".strip()
    verb = "is" if len(distinct) == 1 else "are"
    return [f"{subject} ({row_numbers(distinct)}) {verb} left out, because {why}"] if distinct else []
