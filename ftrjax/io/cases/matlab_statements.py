"""The text of a MATLAB file, split into statements without comments or continuations."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from ftrjax.errors import InputError
from ftrjax.io.names import quoted

# A string in either kind of quotation mark. An apostrophe right after a value is a transpose.
STRING = r"""(?<![\w)\]}.'])'(?:[^'\n]|'')*'|"[^"\n]*\""""
_COMMENT = r"[%#][^\n]*"  # Octave writes # for MATLAB's %.
_CONTINUATION = r"\.\.\.[^\n]*\n?"
_PUNCTUATION = r"[\[\](){};,\n]"
# All that decides where a statement ends. Strings are among it so that their content is skipped.
_MARK = re.compile(f"{STRING}|{_COMMENT}|{_CONTINUATION}|{_PUNCTUATION}")

_SEPARATORS = frozenset(";,\n")
_OPENING_BRACKETS = frozenset("[({")
_CLOSING_BRACKETS = frozenset("])}")


class Statement(NamedTuple):
    line: int  # on which it starts, from 1
    text: str


def split_statements(text: str, name: str) -> Iterator[Statement]:
    """Each statement of the file that messages call `name`.

    A semicolon, a comma or the end of a line ends a statement, unless it is within brackets.
    """
    # Two line ends close the last statement even if a continuation takes one of them.
    text = _without_block_comments(text) + "\n\n"
    parts: list[str] = []
    open_brackets = 0
    read_up_to = 0
    line = 1
    first_line = 1
    for match in _MARK.finditer(text):
        mark = match[0]
        parts.append(text[read_up_to : match.start()])
        read_up_to = match.end()
        if mark[-1] == "\n":
            line += 1

        if mark in _SEPARATORS:
            if open_brackets > 0:
                parts.append(mark)
                continue
            statement = "".join(parts).strip()
            if statement:
                yield Statement(line=first_line, text=statement)
            parts = []
            first_line = line
            open_brackets = 0  # A stray closing bracket does not count against the next statement.
        elif mark in _OPENING_BRACKETS:
            open_brackets += 1
            parts.append(mark)
        elif mark in _CLOSING_BRACKETS:
            open_brackets -= 1
            parts.append(mark)
        elif mark.startswith("..."):
            parts.append(" ")
        elif not mark.startswith(("%", "#")):
            parts.append(mark)

    if open_brackets > 0:
        beginning = " ".join(parts[:2]).strip()
        raise InputError(
            f"{name}, line {first_line}: the bracket in {quoted(beginning)} is never closed. Close "
            "it, or check that the file is complete."
        )


def _without_block_comments(text: str) -> str:
    """The text with a bare `%` for each line from `%{` to `%}`, so that no line moves."""
    if "%{" not in text:
        return text
    lines = []
    open_blocks = 0
    for line in text.split("\n"):
        if line.strip() == "%{":
            open_blocks += 1
        if open_blocks == 0:
            lines.append(line)
            continue
        lines.append("%")
        if line.strip() == "%}":
            open_blocks -= 1
    return "\n".join(lines)
