"""What the text of a formula says about the columns that it uses.

tohm must convert those columns before patsy or formulaic sees them, so it cannot ask either engine.
These patterns do not parse a formula. They may find a name that is no column, which does no harm.
"""

import re

#: Added to the name of the copy of a column that keeps its dates, for terms like ``day.dt.month``.
AS_DATES = "_as_dates_"

#: Q("a name") under either engine, or `a name` under formulaic.
_QUOTED_NAME = re.compile(r"""Q\(\s*(["'])(?P<in_call>.*?)\1\s*\)|`(?P<in_backticks>.*?)`""")
#: A Python name that is not an attribute.
_PLAIN_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")
#: A name with dots in it, such as Sepal.Length.
_DOTTED_NAME = re.compile(r"\w+(?:\.\w+)+")
#: The start of C(name, ...), up to the end of the name.
_FACTOR_CALL = re.compile(r"""(?<![\w.])C\(\s*(Q\(.*?\)|`.*?`|\w+)""")
#: A lone dot, which stands for all the other columns.
_EVERY_COLUMN = re.compile(r"[~+(]\s*\.\s*($|[-+)])")
#: A call that fills missing values, or tests for them.
_MISSING_VALUE_CALL = re.compile(
    r"\b(fillna|[fb]fill|interpolate|(is|not)(na|null)|isnan|nan_to_num)\("
)
#: What follows a name that is compared with text: == "a", or .isin(["a", ...]).
_COMPARISON_WITH_TEXT = r"""\s*(?:[=!<>]=?|\.isin\(\s*[\[(])\s*["']"""


def names_in(text: str) -> set[str]:
    """The names that a formula, or a piece of one, mentions."""
    quoted = {match["in_call"] or match["in_backticks"] for match in _QUOTED_NAME.finditer(text)}
    unquoted = _QUOTED_NAME.sub(" ", text)
    return quoted | set(_PLAIN_NAME.findall(unquoted)) | set(_DOTTED_NAME.findall(unquoted))


def terms_of(formula: str) -> list[str]:
    """The pieces of a formula between the operators ~, + and - that stand outside all brackets."""
    terms = [""]
    depth = 0
    for character in formula:
        if character in "([{":
            depth += 1
        elif character in ")]}":
            depth -= 1
        if character in "~+-" and depth == 0:
            terms.append("")
        else:
            terms[-1] += character
    return terms


def names_only_in_factors(formula: str) -> set[str]:
    """The names that appear as ``C(name)`` and in no other way."""
    return names_in(formula) - names_in(_FACTOR_CALL.sub("(", formula))


def makes_factor_of(formula: str, name: str) -> bool:
    """Whether ``C(name)`` appears at all."""
    return re.search(rf"C\(\s*{re.escape(name)}\b", formula) is not None


def multiplied_names(term: str) -> tuple[list[str], list[str]]:
    """The single names in a term such as ``a:C(b)``: the bare ones, and those in C()."""
    bare: list[str] = []
    in_calls: list[str] = []
    for part in map(str.strip, re.split(r"[:*]", term)):
        call = _FACTOR_CALL.match(part)
        if call and part[call.end() :].lstrip().startswith((",", ")")):
            in_calls += names_in(call[1])
        elif _PLAIN_NAME.fullmatch(part) or _QUOTED_NAME.fullmatch(part):
            bare += names_in(part)
    return bare, in_calls


def compares_with_text(formula: str, name: str) -> bool:
    """Whether a column is compared with text, as in ``I(code == "1")``."""
    return re.search(re.escape(name) + _COMPARISON_WITH_TEXT, formula) is not None


def uses_every_column(formula: str) -> bool:
    """Whether the formula is like ``y ~ .``."""
    return _EVERY_COLUMN.search(formula) is not None


def handles_missing_values(formula: str) -> bool:
    """Whether the formula deals with missing values itself, as ``z.fillna(0)`` does."""
    return _MISSING_VALUE_CALL.search(formula) is not None


def marking_dates(formula: str, name: str) -> str:
    """The formula with `AS_DATES` after each use of a column that needs dates, and not days.

    Those are ``name.dt`` and comparisons with text, such as ``name > "2020-03-01"``.
    """
    needs_dates = rf"(?<![\w.]){re.escape(name)}(?=\.dt\b|{_COMPARISON_WITH_TEXT})"
    return re.sub(needs_dates, name + AS_DATES, formula)
