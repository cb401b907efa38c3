"""Tables, as text and as HTML."""

import html
from collections.abc import Sequence
from typing import Any, NamedTuple, SupportsFloat

SHOWN = 12


class Table(NamedTuple):
    """A title, and rows of text and numbers under a head."""

    title: str
    head: Sequence[str] = ()
    rows: Sequence[Sequence[Any]] = ()
    notes: Sequence[str] = ()
    shown: int | None = SHOWN  # rows, beyond which the middle is left out

    def _cells(self) -> list[list[str]]:
        rows = self.rows
        if self.shown is not None and len(rows) > self.shown:
            rows = [*rows[: self.shown - 3], ["…"] * len(self.head), *rows[-2:]]
        return [list(map(_cell, row)) for row in [self.head, *rows]] if len(rows) else []

    def text(self) -> str:
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ["  " + "  ".join(map(str.rjust, row, widths)) for row in cells]
        return "\n".join(filter(None, [self.title, *lines, *self.notes]))

    def html(self) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in cells) + "</tr>"

        body = "".join(row(cells, "td" if i else "th") for i, cells in enumerate(self._cells()))
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        # The classes keep a notebook from reading a user's $ as mathematics.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><b>{html.escape(self.title)}</b>'
            f"<table>{body}</table>{notes}</div>"
        )


def _cell(value: str | SupportsFloat) -> str:
    if isinstance(value, str):
        text = value if value.isprintable() else repr(value)[1:-1]
        return text if len(text) <= 60 else text[:59] + "…"
    return f"{float(value):.7g}"
