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


class LeftOut(str):
    """A note on what is not used. It keeps its count and its reason, so that a study's accounts can add them up."""

    total: int
    why: str
    rows: frozenset[int] = frozenset()  # their numbers, if they have any


def tallied(total: int, why: str, note: str) -> list[str]:
    """A converter's `note` about so many figures that it leaves out, or none if there are none."""
    found = LeftOut(note)
    found.total, found.why = total, why
    return [found] if total else []


def left_out(numbers: Iterable[int], why: str, what: str = "") -> list[str]:
    """One note about these rows, or none if there are none."""
    distinct = set(numbers)
    subject = f"{counted(len(distinct), 'row')} {what}".strip()
    verb = "is" if len(distinct) == 1 else "are"
    note = LeftOut(f"{subject} ({row_numbers(distinct)}) {verb} left out, because {why}")
    note.total, note.why, note.rows = len(distinct), why, frozenset(distinct)
    return [note] if distinct else []
