"""Numbers as text, and text tables that keep a user's names intact in every output format."""

import csv
import html
import io
import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import pandas as pd

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

#: The width of a summary in characters, which is that of statsmodels' own.
WIDTH = 78
#: What stands between two columns.
_COLUMN_GAP = "  "
#: Wrapped text gets this many characters even beside a long label, which then widens the table.
_MIN_TEXT_WIDTH = 30

#: Smaller p-values are written with an exponent, so that their zeros need not be counted.
_MIN_FIXED_POINT = 1e-3
#: Close to the underflow of a float, below which a p-value's digits cannot be trusted.
_MIN_FLOAT_PVALUE = 1e-300
#: From here on six digits would leave a coordinate, such as a position on a chromosome, with no
#: decimals or with an exponent. So it gets thirteen.
_LARGE_COORDINATE = 1e5

_LATEX_ESCAPES = {
    **{character: "\\" + character for character in "#$%&_{}"},
    # At the start of a row, LaTeX would read these as arguments of the row break before it.
    **{character: "{" + character + "}" for character in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}

#: The cells of a table, row by row.
Rows: TypeAlias = list[list[str]]


class Block(NamedTuple):
    """One table of a summary: numbers under a header row, or else labels beside their text."""

    rows: Rows
    has_header: bool


def format_log(log: float, sign: float = 1.0) -> str:
    """Write ``sign * exp(log)`` to three digits, however small it is."""
    if math.isnan(log) or log > math.log(_MIN_FIXED_POINT):
        return f"{sign * math.exp(log):#.3g}".rstrip(".")
    if log == -math.inf:
        return "0"
    # The number itself may underflow, so its power of ten is taken out in logs.
    exponent = math.floor(log / math.log(10))
    mantissa = sign * math.exp(log - exponent * math.log(10))
    # Rounding may carry into the exponent, as from 9.999 to 1.00e+01.
    digits, carry = f"{mantissa:.2e}".split("e")
    return f"{digits}e{exponent + int(carry):03d}"


def format_pvalue(p: float) -> str:
    """Write a p-value that is known only as a float, and not by its log."""
    if math.isnan(p):
        return ""
    if p < _MIN_FLOAT_PVALUE:
        return f"<{_MIN_FLOAT_PVALUE:g}"
    return format_log(math.log(p))


def format_value(value: object, date_only: bool = False) -> str:
    """Write a label, a number or a date. A date shows its time if it has one, unless told not."""
    if isinstance(value, pd.Timestamp):
        if date_only or value == value.normalize():
            # Python's own dates, which `date()` gives, end at the years 1 and 9999.
            return str(value).partition(" ")[0]
        return str(value.round("s"))
    if isinstance(value, float):
        return f"{value:.6g}" if abs(value) < _LARGE_COORDINATE else f"{value:.13g}"
    return str(value)


def format_theta(theta: pd.Series) -> str:
    """Write a point of the grid."""
    return ", ".join(f"{name}={format_value(value)}" for name, value in theta.items())


def format_oriented(name: str, alternative: str) -> str:
    """Write the function of the field `name` whose maximum is the statistic."""
    if alternative == "two-sided":
        return f"|{name}|"
    if alternative == "less":
        return f"-({name})"
    return name


def wrapped(rows: Sequence[tuple[str, str]], width: int = WIDTH) -> Rows:
    """Break the text of (label, text) rows over lines, so that they fit the width."""
    label_width = max((len(label) for label, _ in rows), default=0)
    text_width = max(width - len(_COLUMN_GAP) - label_width, _MIN_TEXT_WIDTH)
    lines = []
    for label, text in rows:
        parts = textwrap.wrap(text, text_width, break_long_words=False, break_on_hyphens=False)
        first, *others = parts or [""]
        lines.append([label, first])
        lines += [["", part] for part in others]
    return lines


def text_block(rows: Sequence[tuple[str, str]]) -> Block:
    """A table of (label, text) rows."""
    return Block(wrapped(rows), has_header=False)


def assemble(title: str, blocks: Sequence[tuple[Rows, bool]]) -> "Summary":
    """Build a Summary from some `Block`s, all stretched to one width.

    statsmodels escapes neither headers, stubs nor extra text in HTML and CSV, so everything is a
    data cell, which each format passes through its own escaping function.
    """
    from statsmodels.iolib.summary import Summary
    from statsmodels.iolib.table import SimpleTable

    least_widths = [_column_widths(rows) for rows, _ in blocks]
    total = max(WIDTH, *(_table_width(widths) for widths in least_widths))

    summary = Summary()
    for (rows, has_header), widths in zip(blocks, least_widths):
        alignment = "r" if has_header else "l"
        table = SimpleTable(
            rows,
            title="" if summary.tables else title,
            txt_fmt={
                "colwidths": _stretched(widths, total, has_header),
                "colsep": _COLUMN_GAP,
                "data_aligns": "l" + alignment * (len(widths) - 1),
                "table_dec_below": "=",
            },
            html_fmt={"data_fmts": [_as_html], "colwidths": 0},
            ltx_fmt={"data_fmts": [_as_latex], "data_aligns": "l", "replacements": {}},
            csv_fmt={"data_fmts": [_as_csv], "colwidths": 0},
        )
        if has_header:
            # The header is a row of data too, so it must ask for the rule below it.
            table[0].dec_below = "header_dec_below"
        summary.tables.append(table)
    return summary


def _column_widths(rows: Rows) -> list[int]:
    return [max(len(cell) for cell in column) for column in zip(*rows)]


def _table_width(widths: list[int]) -> int:
    return sum(widths) + len(_COLUMN_GAP) * (len(widths) - 1)


def _stretched(widths: list[int], total: int, has_header: bool) -> list[int]:
    """Widen a table to `total`: its columns of numbers evenly, or else its column of text."""
    first = 1 if has_header else len(widths) - 1
    growing = range(first, len(widths))
    stretched = list(widths)
    for k in range(total - _table_width(widths)):
        stretched[growing[k % len(growing)]] += 1
    return stretched


def _as_html(cell: str) -> str:
    # The span keeps a notebook's MathJax away from dollar signs.
    text = html.escape(cell).replace("$", "<span>$</span>")
    return f'<td style="text-align:left">{text}</td>'


def _as_latex(cell: str) -> str:
    return "".join(_LATEX_ESCAPES.get(character, character) for character in cell)


def _as_csv(cell: str) -> str:
    # A spreadsheet would run such text as a formula. A leading apostrophe keeps it text.
    if cell.lstrip().startswith(("=", "+", "-", "@")) and not _is_number(cell):
        cell = "'" + cell
    # The csv module quotes an empty cell that is alone in its row, so this one gets a neighbour.
    line = io.StringIO()
    csv.writer(line).writerow([cell, ""])
    return line.getvalue().removesuffix(",\r\n")


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
