"""Numbers as people and spreadsheets write them: `1,234.5`, `1.234,5`, `1 234`, `($12.50)`."""

import math
import re

_SIGNS = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'", "\xa0": " ", "\u202f": " "})
_DECORATION = re.compile(r"^'|[$€£]\s*|\s*(?:[€£]|MW)$")
_PATTERNS = {
    decimal: re.compile(
        rf"[-+]?(?:[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|\d+|(?=[{decimal}]\d))"
        rf"(?:[{decimal}]\d*)?(?:[eE][-+]?\d+)?"
    )
    for decimal, group in (".,", ",.")
}


def readings(text: str) -> tuple[float, float]:
    """The text's value with a decimal point and with a decimal comma; NaN where it has none."""
    text = _DECORATION.sub("", text.translate(_SIGNS))
    if text.startswith("(") and text.endswith(")"):
        text = "-" + _DECORATION.sub("", text[1:-1])
    return _value(text, ".", ","), _value(text, ",", ".")


def is_number(text: str) -> bool:
    return not all(map(math.isnan, readings(text)))


def _value(text: str, decimal: str, group: str) -> float:
    if not _PATTERNS[decimal].fullmatch(text):
        return math.nan
    return float(re.sub(f"[{group} ']", "", text).replace(decimal, "."))
