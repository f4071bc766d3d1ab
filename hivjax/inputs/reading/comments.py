"""Which lines that begin with # are comments. Names such as "#2 Clinic", and a spreadsheet's errors, begin so too."""

import re
from collections import Counter
from collections.abc import Sequence

# In any of a spreadsheet's languages: #REF!, #NAME?, #¡VALOR!, #N/A, #NV; and ####, from a column that is too narrow.
_ERROR = re.compile(r"#[¡¿]?[^\W\d][\w/.]{1,14}[!?]|#(N/?[ADV]|GETTING_DATA)|#{3,}", re.IGNORECASE)
_ERRORS_IN_ENGLISH = re.compile(r"#(REF!|DIV/0!|VALUE!|NAME\?|NUM!|NULL!|SPILL!|CALC!|N/A)", re.IGNORECASE)
_FIGURE = re.compile(r"[<>(+−-]? ?\.?\d[\d\W_eEm]*")
_OF_FIXED_WORDS = re.compile(r"source|sex|gender", re.IGNORECASE)
_OF_NAMES = re.compile(
    r".*(site|clinic|facility|name|region|district|set|run|draw|code|label)|id|no\.?|#|", re.IGNORECASE
)


def is_error(cell: str) -> bool:
    return _ERROR.fullmatch(cell) is not None


def is_figure(cell: str) -> bool:
    return _FIGURE.fullmatch(cell) is not None


class Comments:
    """Tells the comments of one table, by comparing them with its other lines."""

    def __init__(self, first_heading: str, lines: Sequence[Sequence[str]]) -> None:
        ordinary = [line for line in lines if any(line) and not line[0].startswith("#")]
        alike = ordinary or [line for line in lines if any(map(is_figure, line[1:]))]
        figures = Counter(index for line in alike for index, cell in enumerate(line) if is_figure(cell))
        columns = {index for index, times in figures.items() if 2 * times >= len(alike)}
        self._columns_of_figures = columns - {0}
        self._first_cells = {line[0].casefold() for line in ordinary}
        self._begins_with_fixed_words = _OF_FIXED_WORDS.fullmatch(first_heading) is not None
        self._begins_with_figures = not _OF_NAMES.fullmatch(first_heading) and (
            0 in columns or first_heading.lower() == "year"
        )

    def is_comment(self, line: Sequence[str]) -> bool:
        """Whether a line is a comment.

        After a #, prose is one, and so is a row of data that someone has put the # before.
        """
        if not line[0].startswith("#") or _ERRORS_IN_ENGLISH.fullmatch(line[0]):
            return False
        if is_error(line[0]):
            return not any(map(is_figure, line[1:]))
        if not self._fills_the_columns(line):
            return True
        rest = line[0].lstrip("# ")
        if self._begins_with_figures:
            return not rest or is_figure(rest) or " " in line[0]
        return self._begins_with_fixed_words or not rest or rest.casefold() in self._first_cells

    def _fills_the_columns(self, line: Sequence[str]) -> bool:
        cells = [line[index] for index in self._columns_of_figures if index < len(line) and line[index]]
        figures = sum(map(is_figure, cells))
        return 2 * figures > len(cells) and 2 * figures >= len(self._columns_of_figures)
