"""MATLAB assignments to a matrix or to a block of one, applied to a dictionary of variables."""

import re

import numpy as np

from ftrjax.io.cases.matlab_expressions import (
    Unsupported,
    evaluate,
    evaluate_subscripts,
    matrix_cells,
)
from ftrjax.io.cases.matlab_statements import STRING

_ASSIGNMENT = re.compile(
    r"(?P<variable>[A-Za-z][\w.]*)\s*(?P<subscripts>\(.*?\))?\s*=(?!=)\s*(?P<source>.*)", re.DOTALL
)
# A cell array, a string, or a matrix of strings.
_TEXT = re.compile(rf"\{{.*\}}'?|{STRING}|\[\s*['\"].*\]", re.DOTALL)
_EMPTY_STRUCTURE = re.compile(r"struct(\(\s*\))?")
_EMPTY_MATRIX = re.compile(r"\[\s*\]")
_QUOTED_DIGIT = re.compile(r"""(?P<quote>['"])(?P<digit>\d)(?P=quote)""")
_MATRIX_OF_NUMBERS = re.compile(r"\[[-+.\deE\s,;]*\]")

# One very long row among many short ones must not blow up a table of costs when it is padded.
_MAX_CELLS_PER_CHARACTER = 20


def assign(statement: str, variables: dict[str, np.ndarray]) -> None:
    """Apply an assignment. One of text or of an empty structure is passed over.

    The fields of a structure are variables of their own, with names such as `mpc.bus`.
    """
    match = _ASSIGNMENT.fullmatch(statement)
    if not match:
        raise Unsupported("only assignments are supported")
    variable = match["variable"]
    subscripts = match["subscripts"]
    source = match["source"]
    if not subscripts and any(name.startswith(f"{variable}.") for name in variables):
        raise Unsupported("it replaces the whole case")

    # MATPOWER gives its format's version as a string, which is the only one read as a number.
    quoted_digit = _QUOTED_DIGIT.fullmatch(source)
    if quoted_digit and variable.endswith(".version"):
        source = quoted_digit["digit"]
    if _TEXT.fullmatch(source) or _EMPTY_STRUCTURE.fullmatch(source):
        if variable in variables:
            raise Unsupported("it puts text in place of numbers")
        return

    if subscripts:
        variables[variable] = _with_block(variable, subscripts, source, variables)
    elif variable.endswith("gencost"):
        variables[variable] = evaluate(_padded_costs(source), variables)
    else:
        variables[variable] = evaluate(source, variables)


def _with_block(
    variable: str, subscripts: str, source: str, variables: dict[str, np.ndarray]
) -> np.ndarray:
    """A copy of the variable, as it is after `variable(subscripts) = source`."""
    value = evaluate(source, variables)
    if variable not in variables:
        raise Unsupported(f"{variable} is not defined before it")
    matrix = variables[variable].astype(float)
    target = evaluate_subscripts(subscripts, matrix, variables)
    shape = (len(target.rows), len(target.columns))

    covers_whole_rows = len(set(target.columns)) == matrix.shape[1]
    if covers_whole_rows and _EMPTY_MATRIX.fullmatch(source):
        return np.delete(matrix, target.rows, axis=0)
    if value.size == 1 or value.shape == shape:
        matrix[target.block] = value
    elif 1 in value.shape and value.T.shape == shape:
        # MATLAB lets a row fill a column, and a column a row.
        matrix[target.block] = value.T
    else:
        raise Unsupported("the sizes do not match")
    return matrix


def _padded_costs(source: str) -> str:
    """A table of costs filled out with zeros to one width, if each row is as long as it states.

    MATLAB would refuse rows of unequal length. Their meaning is plain, though, since each row
    gives its own number of points or coefficients.
    """
    if not _MATRIX_OF_NUMBERS.fullmatch(source):
        return source
    rows = matrix_cells(source[1:-1])
    if not rows or not all(map(_has_stated_length, rows)):
        return source
    width = max(map(len, rows))
    if width * len(rows) >= _MAX_CELLS_PER_CHARACTER * len(source):
        return source
    padded_rows = [" ".join(row + ["0"] * (width - len(row))) for row in rows]
    return f"[{';'.join(padded_rows)}]"


def _has_stated_length(row: list[str]) -> bool:
    """Whether a row of `gencost` has just the values that its NCOST announces."""
    if len(row) < 4:
        return False
    model, _startup, _shutdown, stated_count, *values = row
    values_per_item = 2 if model == "1" else 1  # Model 1 has points, and model 2 coefficients.
    count, remainder = divmod(len(values), values_per_item)
    return remainder == 0 and stated_count == str(count)
