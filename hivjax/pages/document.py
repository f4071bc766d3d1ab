"""What every report shares: one self-contained HTML page, in which all text is escaped."""

import base64
import contextlib
import io
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Literal, NamedTuple

import jinja2
import matplotlib
import numpy as np
from matplotlib import pyplot
from matplotlib.figure import Figure

from hivjax import wording

_STYLE = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
}
_NUMERIC = re.compile(r"$|n/a|[-−+±<(]?\d[-−+±\d.,%() ]*( to [-−+\d.,%) ]+)?$")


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


def embedded(image: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(image).decode()


def render(template: str, **context: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("hivjax.pages", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    return environment.get_template(template).render(words=wording, **context)


class Link(NamedTuple):
    text: str
    path: str  # relative to the page


class Document:
    """A report that is written from top to bottom."""

    def __init__(self, title: str, subtitle: str = "") -> None:
        self._title, self._subtitle = title, subtitle
        self._blocks: list[dict[str, Any]] = []

    def box(self, state: Literal["good", "partial", "bad"], heading: str, clauses: Iterable[str]) -> None:
        self._blocks.append({"kind": "box", "state": state, "heading": heading, "clauses": list(clauses)})

    def cautions(self, clauses: Sequence[str], fatal: bool) -> None:
        if clauses:
            self.box("bad" if fatal else "partial", "Do not use these results" if fatal else "Take care", clauses)

    def caveats(self, clauses: Sequence[str]) -> None:
        if clauses:
            self.heading("What the model assumes")
            self.points(clauses)

    def points(self, clauses: Sequence[str]) -> None:
        self._blocks.append({"kind": "list", "clauses": clauses})

    def heading(self, text: str) -> None:
        self._blocks.append({"kind": "heading", "text": text})

    def paragraph(self, text: str, *, quiet: bool = False) -> None:
        self._blocks.append({"kind": "paragraph", "text": text, "quiet": quiet})

    def table(self, table: wording.Table, *, folded: str = "") -> None:
        """Its first row is the header. With `folded`, it shows only when that line is clicked."""
        header, *rows = table
        numeric = [all(isinstance(r[i], str) and _NUMERIC.match(r[i]) for r in rows) for i in range(len(header))]
        self._blocks.append({"kind": "table", "header": header, "rows": rows, "numeric": numeric, "folded": folded})

    def figure(self, figure: Figure | bytes, title: str, caption: str) -> None:
        image = embedded(figure if isinstance(figure, bytes) else png(figure))
        self._blocks.append({"kind": "figure", "image": image, "title": title, "caption": caption})

    def html(self, template: str = "document.html.j2") -> str:
        return render(template, title=self._title, subtitle=self._subtitle, blocks=self._blocks)
