"""Numbers as text, and text tables that keep a user's names intact in every output format."""

import csv
import html
import io
import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

WIDTH = 78

_LATEX = {
    **{character: "\\" + character for character in "#$%&_{}"},
    **{bracket: "{" + bracket + "}" for bracket in "[]*"},  # not arguments of the row break
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


def format_log(log: float, sign: float = 1.0) -> str:
    """Write ``sign * exp(log)`` to three digits, however small it is."""
    if math.isnan(log) or log > math.log(1e-3):
        return f"{sign * math.exp(log):#.3g}".rstrip(".")
    if log == -math.inf:
        return "0"
    exponent = math.floor(log / math.log(10))
    mantissa, carry = f"{sign * math.exp(log - exponent * math.log(10)):.2e}".split("e")
    return f"{mantissa}e{exponent + int(carry):03d}"


def format_pvalue(p: float) -> str:
    """Write a p-value that is known only as a float."""
    if math.isnan(p):
        return ""
    return "<1e-300" if p < 1e-300 else format_log(math.log(p))


def format_value(value: Any, vague: bool = False) -> str:
    """Write a label, a number, or a date: with its time only if it has one and is not `vague`."""
    if isinstance(value, pd.Timestamp):
        return str(value.date() if vague or value == value.normalize() else value.round("s"))
    if not isinstance(value, float):
        return str(value)
    return f"{value:.6g}" if abs(value) < 1e5 else f"{value:.13g}"


def format_theta(theta: pd.Series) -> str:
    """Write a point of the grid."""
    return ", ".join(f"{name}={format_value(value)}" for name, value in theta.items())


def _as_html(cell: str) -> str:
    # The span keeps a notebook's MathJax away from dollar signs.
    return f'<td style="text-align:left">{html.escape(cell).replace("$", "<span>$</span>")}</td>'


def _as_latex(cell: str) -> str:
    return "".join(_LATEX.get(character, character) for character in cell)


def _as_csv(cell: str) -> str:
    try:
        float(cell)
    except ValueError:
        if cell.lstrip().startswith(("=", "+", "-", "@")):  # a spreadsheet would run it
            cell = "'" + cell
    line = io.StringIO()
    csv.writer(line).writerow([cell, ""])
    return line.getvalue().removesuffix(",\r\n")


def wrapped(rows: Sequence[tuple[str, str]], width: int = WIDTH) -> list[list[str]]:
    """Break the text of (label, text) rows over lines, so that they fit the width."""
    room = max(width - 2 - max((len(label) for label, _ in rows), default=0), 30)
    lines = []
    for label, text in rows:
        parts = textwrap.wrap(text, room, break_long_words=False, break_on_hyphens=False) or [""]
        lines += [[label if i == 0 else "", part] for i, part in enumerate(parts)]
    return lines


def assemble(title: str, blocks: Sequence[tuple[list[list[str]], bool]]) -> "Summary":
    """Build a Summary from (rows, has_header) blocks of text.

    statsmodels escapes neither headers, stubs nor extra text in HTML and CSV, so everything is a
    data cell, which each format passes through its own escaping function.
    """
    from statsmodels.iolib.summary import Summary
    from statsmodels.iolib.table import SimpleTable

    widths = [[max(map(len, column)) for column in zip(*rows)] for rows, _ in blocks]
    total = max(WIDTH, *(sum(width) + 2 * (len(width) - 1) for width in widths))
    summary = Summary()
    for (rows, has_header), width in zip(blocks, widths):
        spare = total - sum(width) - 2 * (len(width) - 1)
        stretched = range(1, len(width)) if has_header else range(len(width) - 1, len(width))
        for k in range(spare):
            width[stretched[k % len(stretched)]] += 1
        aligns = "l" + ("r" if has_header else "l") * (len(width) - 1)
        text = {"colwidths": width, "colsep": "  ", "data_aligns": aligns, "table_dec_below": "="}
        table = SimpleTable(
            rows,
            title="" if summary.tables else title,
            txt_fmt=text,
            html_fmt={"data_fmts": [_as_html], "colwidths": 0},
            ltx_fmt={"data_fmts": [_as_latex], "data_aligns": "l", "replacements": {}},
            csv_fmt={"data_fmts": [_as_csv], "colwidths": 0},
        )
        if has_header:
            table[0].dec_below = "header_dec_below"
        summary.tables.append(table)
    return summary
