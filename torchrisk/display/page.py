"""Sentences and tables, as text for a terminal or as HTML for a notebook."""

import html
import math
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

from torchrisk.display.labels import printable, shortened

WIDTH = 100  # characters in a line
_WRAPPER = textwrap.TextWrapper(WIDTH, "", "  ", break_long_words=False, break_on_hyphens=False)


class PrintedTable(NamedTuple):
    """The first row is the header. `cut` says what was left out, if anything was."""

    rows: Sequence[Sequence[Any]]
    cut: str = ""

    def footnote(self, whole: str = "to_frame()") -> str:
        """For a table that was cut. `whole` names what gives the rest."""
        return f"... {self.cut}; {whole} gives them all"


Page = list[PrintedTable | str]


def and_more(hidden: int, what: str = "more") -> str:
    """The `cut` of a table from which so many rows were left out, if any were."""
    return f"and {hidden:,} {what}" if hidden > 0 else ""


def rounded(value: float, largest: float, digits: int) -> str:
    """`value`, to the decimal place that shows `digits` of the `largest` number beside it."""
    if not 1e-4 < largest < 1e9:
        return f"{value:z.{digits}g}"
    return f"{value:z.{max(digits - 1 - math.floor(math.log10(largest)), 0)}f}"


def _lines(table: PrintedTable) -> list[str]:
    cells = [[shortened(cell) for cell in row] for row in table.rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]


def as_text(page: Page, whole: str = "to_frame()") -> str:
    """`whole` names what gives the rest of a table that was cut."""
    lines = []
    for block in page:
        if isinstance(block, str):
            lines += _WRAPPER.wrap(printable(block))
            continue
        if lines and lines[-1]:
            lines.append("")
        lines += _lines(block)
        if block.cut:
            lines.append(block.footnote(whole))
        lines.append("")
    return "\n".join(lines).rstrip()


def _escaped(text: Any) -> str:
    return html.escape(printable(text))


def _html_row(cells: Sequence[Any], tag: str) -> str:
    return "<tr>" + "".join(f"<{tag}>{_escaped(cell)}</{tag}>" for cell in cells) + "</tr>"


def as_html(page: Page) -> str:
    parts = []
    for block in page:
        if isinstance(block, str):
            parts.append(f"<p>{_escaped(block)}</p>")
            continue
        header = _html_row(block.rows[0], "th")
        body = "".join(_html_row(row, "td") for row in block.rows[1:])
        parts.append(f"<table><thead>{header}</thead><tbody>{body}</tbody></table>")
        if block.cut:
            parts.append(f"<p>{block.footnote()}</p>")
    # The classes keep a notebook's MathJax from reading names with dollar signs as formulas.
    return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *parts, "</div>"])
