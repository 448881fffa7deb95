"""Numbers as people and spreadsheets write them: `1,234.5`, `1.234,5`, `1 234`, `($12.50)`.

One text alone may not tell which mark is the decimal one: `1,234` is over a thousand in New York
and little more than one in Berlin. So a text has two readings, and its column chooses between them.
"""

import math
import re
from typing import NamedTuple

# Typographic minus signs, apostrophes and spaces, and their plain forms.
_TO_PLAIN_SIGNS = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u2019": "'", "\xa0": " ", "\u202f": " "}
)
# A currency, the unit MW, or the apostrophe with which a spreadsheet marks a cell as text.
_DECORATION = re.compile(r"^'|[$€£]\s*|\s*(?:[€£]|MW)$")


class Readings(NamedTuple):
    """A text's value under each decimal mark. It is NaN where the text is no such number."""

    with_point: float
    with_comma: float


class _Notation:
    """Numbers with one decimal mark, whose thousands a mark, a space or an apostrophe may part."""

    def __init__(self, decimal_mark: str, thousands_mark: str) -> None:
        self._decimal_mark = decimal_mark
        separator = f"[{thousands_mark} ']"
        grouped_digits = rf"[1-9]\d{{0,2}}(?:{separator}\d{{3}})+"
        no_digits = rf"(?=[{decimal_mark}]\d)"  # as in .5
        fraction = rf"[{decimal_mark}]\d*"
        exponent = r"[eE][-+]?\d+"
        self._separator = re.compile(separator)
        self._number = re.compile(
            rf"[-+]?(?:{grouped_digits}|\d+|{no_digits})(?:{fraction})?(?:{exponent})?"
        )

    def value(self, text: str) -> float:
        if not self._number.fullmatch(text):
            return math.nan
        ungrouped = self._separator.sub("", text)
        return float(ungrouped.replace(self._decimal_mark, "."))


_WITH_POINT = _Notation(decimal_mark=".", thousands_mark=",")
_WITH_COMMA = _Notation(decimal_mark=",", thousands_mark=".")


def readings(text: str) -> Readings:
    """The text's value with a decimal point, and with a decimal comma."""
    text = _DECORATION.sub("", text.translate(_TO_PLAIN_SIGNS))
    # Accountants put a negative amount in brackets.
    if text.startswith("(") and text.endswith(")"):
        text = "-" + _DECORATION.sub("", text[1:-1])
    return Readings(with_point=_WITH_POINT.value(text), with_comma=_WITH_COMMA.value(text))


def is_number(text: str) -> bool:
    """Whether the text is a number under either decimal mark."""
    return not all(map(math.isnan, readings(text)))
