"""What every report shares: one self-contained HTML page, in which all text is escaped."""

import base64
import contextlib
import io
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

import jinja2
import matplotlib
import numpy as np
from matplotlib import pyplot
from matplotlib.figure import Figure

from hivjax import wording
from hivjax.files import write_files

_STYLE = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titley": 1.0,  # finding each title a place takes a tenth of a figure's time
    "legend.frameon": False,
}
_NUMERIC = re.compile(r"$|n/a|[-−+±<(]?\d[-−+±\d.,%()* ]*( to [-−+\d.,%) ]+)?$")


@contextlib.contextmanager
def drawing() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings(), np.errstate(all="ignore"):  # pyright: ignore[reportArgumentType]
        warnings.simplefilter("ignore")  # a failed fit has degenerate plots, and its verdict says so already
        yield
        interactive = matplotlib.is_interactive()
    # A notebook turns this on at pyplot's first figure. If that was ours, rc_context has just undone it.
    matplotlib.interactive(interactive)


def png(figure: Figure) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=130, metadata={"Software": None})
    pyplot.close(figure)  # ArviZ's figures belong to pyplot, which would keep them
    return image.getvalue()


class Link(NamedTuple):
    text: str
    path: str  # relative to the page


class Flag(str):
    """A cell of a table that should catch the eye."""


class Document:
    """A report that is written from top to bottom."""

    def __init__(self, title: str = "", subtitle: str = "") -> None:
        self._title, self._subtitle = title, subtitle
        self._blocks: list[dict[str, Any]] = []

    def place(self, name: str) -> None:
        """Keep this place, for whatever is later added `at` it."""
        self._blocks.append({"kind": "place", "name": name})

    @contextlib.contextmanager
    def at(self, name: str) -> Iterator[None]:
        """Add to the page at a place that was kept; or, if there is none, at its end."""
        index = next((i for i, x in enumerate(self._blocks) if x.get("name") == name), len(self._blocks))
        self._blocks, rest = self._blocks[:index], self._blocks[index:]
        yield
        self._blocks += rest

    def box(self, state: Literal["good", "partial", "bad"], heading: str, clauses: Iterable[str]) -> None:
        self._blocks.append({"kind": "box", "state": state, "heading": heading, "clauses": list(clauses)})

    def cautions(self, clauses: Sequence[str], fatal: bool) -> None:
        if clauses:
            self.box("bad" if fatal else "partial", "Do not use these results" if fatal else "Take care", clauses)

    def section(self, title: str, clauses: Sequence[str], *, folded: bool = False) -> None:
        """Add a heading and its clauses as points, or a folded table of them. Without clauses, add nothing."""
        if clauses and folded:
            self.table([["Note"], *([wording.sentence(clause)] for clause in clauses)], folded=title)
        elif clauses:
            self.heading(title)
            self.points(clauses)

    def caveats(self, clauses: Sequence[str], *, folded: bool = False) -> None:
        self.section("What the model assumes", clauses, folded=folded)

    def points(self, clauses: Sequence[str]) -> None:
        self._blocks.append({"kind": "list", "clauses": clauses})

    def heading(self, text: str) -> None:
        self._blocks.append({"kind": "heading", "text": text})

    def paragraph(self, text: str, *, quiet: bool = False) -> None:
        self._blocks.append({"kind": "paragraph", "text": text, "quiet": quiet})

    def table(self, table: wording.Table, *, folded: str = "") -> None:
        """Add a table, whose first row is the header. With `folded`, it shows only when that line is clicked."""
        header, *rows = table
        numeric = [all(isinstance(r[i], str) and _NUMERIC.match(r[i]) for r in rows) for i in range(len(header))]
        self._blocks.append({"kind": "table", "header": header, "rows": rows, "numeric": numeric, "folded": folded})

    def facts(self, pairs: Iterable[tuple[str, str]]) -> None:
        self._blocks.append({"kind": "facts", "pairs": list(pairs)})

    def figure(self, figure: Figure | bytes, title: str, caption: str) -> None:
        image = base64.b64encode(figure if isinstance(figure, bytes) else png(figure)).decode()
        self._blocks.append({"kind": "figure", "image": image, "title": title, "caption": caption})

    def html(self, template: str = "document.html.j2") -> str:
        environment = jinja2.Environment(
            loader=jinja2.PackageLoader("hivjax.pages", "."),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
        )
        environment.tests["flag"] = lambda cell: isinstance(cell, Flag)
        context = {"title": self._title, "subtitle": self._subtitle, "blocks": self._blocks, "words": wording}
        return environment.get_template(template).render(context)


class Displayed:
    """Something that a notebook shows in `brief`: its verdict and its main table."""

    def brief(self) -> Document:
        raise NotImplementedError

    def _repr_html_(self) -> str:
        return self.brief().html("notebook.html.j2")


class Reported(Displayed):
    """A result, which has a whole `page` too."""

    def page(self) -> Document:
        raise NotImplementedError


def write_report(result: Reported, path: str | Path, *, chances: Any = None) -> None:
    """Write the HTML report of any result. It needs no network, and no file beside it.

    Args:
        result: A fit, a check, a projection, or any other result that has a report.
        path: The file to write.
        chances: For a fit's report, the table that `hivjax.chances` gave for it.
    """
    if not isinstance(result, Reported):
        raise TypeError(f"There is no report of a {type(result).__name__}. For a folder, call load_result first.")
    page = result.page() if chances is None else result.page(chances)  # pyright: ignore[reportCallIssue]
    write_files(Path(path).parent, {Path(path).name: page.html()})
