"""The MATLAB arithmetic that case files use, evaluated without running any code.

The evaluator is a recursive-descent parser. From the loosest binding to the tightest, it knows

    |    &    == ~= < <= > >=    first:last    + -    * / .* ./    signs    ^ .^ '

and then numbers, variables with two subscripts, a few functions, brackets and matrix literals.
Every value is a matrix. Anything outside this small language raises `Unsupported`.
"""

import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

# A short text such as `1:1e12` can ask for any amount of memory. No real table is near this size.
_MAX_ELEMENTS = 20_000_000
_TOKEN_WIDTH = 20  # the most characters of a token that a message shows

_TOKEN = re.compile(
    r"""
    (?:\d+(?:\.(?![*/^])\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?  # a number; in 2.*x the dot is not its own
    | [A-Za-z]\w*(?:\.[A-Za-z]\w*)*                      # a name, with any fields
    | \[[^\[\]]*\]                                       # a whole matrix literal
    | \.[*/^] | [=~<>]=                                  # an operator of two characters
    | \S
    """,
    re.VERBOSE,
)
_END_OF_TEXT = ""
_NUMBER_START = re.compile(r"\.?\d")
# A cell of a matrix literal ends at a space or a comma, unless that is within round brackets.
_CELL = re.compile(r"(?:\([^()]*\)|[^\s,])+")


def _find(matrix: np.ndarray) -> np.ndarray:
    """MATLAB's `find`: a column of the places that are not 0, counted from 1 down the columns."""
    return np.flatnonzero(matrix.T)[:, None] + 1.0


_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}
_FUNCTIONS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "abs": np.abs,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "find": _find,
}
_COMPARISONS: dict[str, np.ufunc] = {
    "==": np.equal,
    "~=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
}
_SUMS: dict[str, np.ufunc] = {"+": np.add, "-": np.subtract}
_PRODUCTS: dict[str, np.ufunc] = {
    "*": np.multiply,
    ".*": np.multiply,
    "/": np.divide,
    "./": np.divide,
}


class Unsupported(Exception):
    """Text that cannot be evaluated here. The message says why."""


class Subscripts(NamedTuple):
    """A block of a matrix, by indices from 0."""

    rows: np.ndarray
    columns: np.ndarray

    @property
    def block(self) -> tuple[np.ndarray, ...]:
        """The index that picks the block out of a NumPy array."""
        return np.ix_(self.rows, self.columns)


def evaluate(text: str, variables: Mapping[str, np.ndarray]) -> np.ndarray:
    """The value of an expression."""
    parser = _Parser(text, variables)
    # As in MATLAB, a division by zero gives Inf or NaN, and is refused only if a used cell gets it.
    with np.errstate(all="ignore"):
        value = parser.expression()
    parser.expect(_END_OF_TEXT)
    return value


def evaluate_subscripts(
    text: str, matrix: np.ndarray, variables: Mapping[str, np.ndarray]
) -> Subscripts:
    """The block of the matrix that a text such as `(2:end, PD)` picks."""
    parser = _Parser(text, variables)
    with np.errstate(all="ignore"):
        subscripts = parser.subscripts(matrix)
    parser.expect(_END_OF_TEXT)
    return subscripts


def scalar(number: float) -> np.ndarray:
    """A number as MATLAB holds it, in a matrix of one row and one column."""
    return np.array([[float(number)]])


def matrix_cells(body: str) -> list[list[str]]:
    """The text between square brackets as rows of cells."""
    if "(" in body:
        rows = [_CELL.findall(row) for row in re.split("[;\n]", body)]
    else:
        # A large case is nearly all plain tables, and these split much faster without a pattern.
        lines = body.replace(",", " ").replace(";", "\n").split("\n")
        rows = [line.split() for line in lines]
    return [row for row in rows if row]


class _Parser:
    """Evaluates one text as it reads it, with a method for each level of precedence."""

    def __init__(self, text: str, variables: Mapping[str, np.ndarray]) -> None:
        self._tokens = _TOKEN.findall(text)
        self._position = 0
        self._variables = variables
        self._end_value: int | None = None  # what `end` means in the subscript being read

    def expression(self) -> np.ndarray:
        return self._left_to_right({"|": np.logical_or}, self._conjunction)

    def subscripts(self, matrix: np.ndarray) -> Subscripts:
        """Read `(rows, columns)` for this matrix."""
        height, width = matrix.shape
        self.expect("(")
        rows = self._subscript(height)
        self.expect(",")
        columns = self._subscript(width)
        self.expect(")")
        _check_size(len(rows) * len(columns))
        return Subscripts(rows=rows, columns=columns)

    def expect(self, token: str) -> None:
        found = self._take()
        if found != token:
            raise _unexpected(found)

    def _peek(self) -> str:
        if self._position < len(self._tokens):
            return self._tokens[self._position]
        return _END_OF_TEXT

    def _take(self) -> str:
        token = self._peek()
        self._position += 1
        return token

    def _left_to_right(
        self, operators: Mapping[str, np.ufunc], operand: Callable[[], np.ndarray]
    ) -> np.ndarray:
        """Read operands that are joined by operators of one precedence."""
        left = operand()
        while self._peek() in operators:
            symbol = self._take()
            right = operand()
            _refuse_matrix_product(symbol, left, right)
            left = _elementwise(operators[symbol], left, right)
        return left

    def _conjunction(self) -> np.ndarray:
        return self._left_to_right({"&": np.logical_and}, self._comparison)

    def _comparison(self) -> np.ndarray:
        return self._left_to_right(_COMPARISONS, self._range)

    def _range(self) -> np.ndarray:
        left = self._sum()
        if self._peek() != ":":
            return left
        self._take()
        first = _range_end(left)
        last = _range_end(self._sum())
        _check_size(last - first)
        steps = np.arange(np.floor(last - first) + 1)
        return first + steps[None]

    def _sum(self) -> np.ndarray:
        return self._left_to_right(_SUMS, self._product)

    def _product(self) -> np.ndarray:
        # A sign binds more loosely than a power, so that -2^2 is -4.
        return self._left_to_right(_PRODUCTS, lambda: self._signed(self._power))

    def _signed(self, operand: Callable[[], np.ndarray]) -> np.ndarray:
        if self._peek() not in ("+", "-"):
            return operand()
        sign = -1.0 if self._take() == "-" else 1.0
        return sign * self._signed(operand)

    def _power(self) -> np.ndarray:
        """Read an atom with any powers and transposes, which have one precedence."""
        base = self._atom()
        while self._peek() in ("^", ".^", "'"):
            symbol = self._take()
            if symbol == "'":
                base = base.T
                continue
            exponent = self._signed(self._atom)
            if symbol == "^" and (base.size != 1 or exponent.size != 1):
                raise Unsupported("matrix powers are not supported")
            base = _elementwise(np.power, base, exponent)
        return base

    def _atom(self) -> np.ndarray:
        token = self._take()
        if token == "(":
            inner = self.expression()
            self.expect(")")
            return inner
        if token.startswith("[") and token.endswith("]"):
            return _matrix_literal(token[1:-1], self._variables)
        if _NUMBER_START.match(token):
            # MATLAB also takes Fortran's exponent, as in 1d3.
            return scalar(float(token.lower().replace("d", "e")))
        if token == "end" and self._end_value is not None:
            return scalar(self._end_value)
        if token in self._variables:
            matrix = self._variables[token]
            if self._peek() == "(":
                return matrix[self.subscripts(matrix).block]
            return matrix
        if token in _FUNCTIONS and self._peek() == "(":
            argument = self._atom().astype(float)
            return _FUNCTIONS[token](argument)
        if token in _CONSTANTS:
            return scalar(_CONSTANTS[token])
        raise _unexpected(token)

    def _subscript(self, length: int) -> np.ndarray:
        """Read one subscript of an axis of this length, and return its indices from 0."""
        if self._peek() == ":":
            self._take()
            return np.arange(length)

        # Subscripts nest, as in `bus(order(end, 1), end)`, and each has its own `end`.
        outer_end_value = self._end_value
        self._end_value = length
        value = self.expression()
        self._end_value = outer_end_value

        if value.dtype == bool:
            value = _find(value)
        numbers = value.ravel(order="F")  # MATLAB runs down the columns.
        is_valid = (numbers >= 1) & (numbers <= length) & (numbers == np.round(numbers))
        if not is_valid.all():
            raise Unsupported("a subscript lies outside the table")
        return numbers.astype(int) - 1


def _unexpected(token: str) -> Unsupported:
    if token == _END_OF_TEXT:
        return Unsupported("it is incomplete")
    return Unsupported(f"'{token[:_TOKEN_WIDTH]}' is not understood")


def _matrix_literal(body: str, variables: Mapping[str, np.ndarray]) -> np.ndarray:
    """The matrix that the text between square brackets spells out."""
    rows = [
        _literal_row(cells, number, variables) for number, cells in enumerate(matrix_cells(body), 1)
    ]
    if not rows:
        return np.zeros((0, 0))
    widths = [row.shape[1] for row in rows]
    usual_width = max(set(widths), key=widths.count)
    for number, width in enumerate(widths, 1):
        if width != usual_width:
            raise Unsupported(f"row {number} has {width} values where others have {usual_width}")
    _check_size(sum(row.size for row in rows))
    return np.vstack(rows)


def _literal_row(cells: list[str], number: int, variables: Mapping[str, np.ndarray]) -> np.ndarray:
    """One row of a literal. A cell may be a matrix itself, as in `[mpc.bus; new_bus]`."""
    try:
        return np.array([list(map(float, cells))])
    except ValueError:
        pass  # Some cell is more than a plain number, so each is evaluated.
    blocks = []
    size = 0
    for cell in cells:
        try:
            block = evaluate(cell, variables)
        except Unsupported:
            raise Unsupported(f"'{cell[:_TOKEN_WIDTH]}' in row {number} is not a number") from None
        blocks.append(block)
        size += block.size
        _check_size(size)
    heights = {len(block) for block in blocks}
    if len(heights) > 1:
        raise Unsupported(f"the parts of row {number} differ in height")
    return np.hstack(blocks)


def _range_end(value: np.ndarray) -> float:
    if value.size != 1 or not np.isfinite(value).all():
        raise Unsupported("a range needs one number at each end")
    return float(value.item())


def _check_size(elements: float) -> None:
    if abs(elements) > _MAX_ELEMENTS:
        raise Unsupported("its result is too large")


def _refuse_matrix_product(symbol: str, left: np.ndarray, right: np.ndarray) -> None:
    """`*` and `/` work element by element only with a scalar, and otherwise mean linear algebra."""
    multiplies_matrices = symbol == "*" and left.size != 1 and right.size != 1
    divides_by_matrix = symbol == "/" and right.size != 1
    if multiplies_matrices or divides_by_matrix:
        raise Unsupported("matrix products are not supported")


def _elementwise(operation: np.ufunc, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    try:
        height, width = np.broadcast_shapes(left.shape, right.shape)
    except ValueError:
        raise Unsupported("the sizes do not match") from None
    _check_size(height * width)
    return operation(left.astype(float), right.astype(float))
