"""The arithmetic that case files use, evaluated without running any code.

Every value is a matrix of floats. Anything outside this small language raises `Unsupported`.
"""

import re
from collections.abc import Callable, Mapping

import numpy as np

MAX_ELEMENTS = 20_000_000

_TOKEN = re.compile(
    r"(?:\d+(?:\.(?![*/^])\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?|[A-Za-z]\w*(?:\.[A-Za-z]\w*)*"
    r"|\[[^\[\]]*\]|\.[*/^]|[=~<>]=|\S"
)
_NAMED = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}
_FUNCTIONS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "abs": np.abs,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "find": lambda x: np.flatnonzero(x.T)[:, None] + 1.0,
}
# Binary operators, the loosest first.
_LEVELS: tuple[dict[str, np.ufunc], ...] = (
    {"|": np.logical_or},
    {"&": np.logical_and},
    {
        "==": np.equal,
        "~=": np.not_equal,
        "<": np.less,
        "<=": np.less_equal,
        ">": np.greater,
        ">=": np.greater_equal,
    },
    {},  # ranges
    {"+": np.add, "-": np.subtract},
    {"*": np.multiply, ".*": np.multiply, "/": np.divide, "./": np.divide},
)


class Unsupported(Exception):
    """Text that cannot be evaluated here. The message says why."""


class Expression:
    """A recursive-descent evaluator of one expression over named matrices."""

    def __init__(self, text: str, variables: Mapping[str, np.ndarray]) -> None:
        self.tokens = _TOKEN.findall(text)[::-1]
        self.variables = variables
        self.end: int | None = None  # what `end` means in the subscript being read

    def value(self) -> np.ndarray:
        """The value of the whole text."""
        with np.errstate(all="ignore"):
            result = self._binary(0)
        self._expect("")
        return result

    def place(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of a matrix that the whole text, `(rows, columns)`, picks."""
        with np.errstate(all="ignore"):
            result = self._subscripts(matrix)
        self._expect("")
        return result

    def _peek(self) -> str:
        return self.tokens[-1] if self.tokens else ""

    def _take(self) -> str:
        return self.tokens.pop() if self.tokens else ""

    def _expect(self, token: str) -> None:
        if (found := self._take()) != token:
            raise Unsupported(f"'{found[:20]}' is not understood" if found else "it is incomplete")

    def _binary(self, level: int) -> np.ndarray:
        if level == len(_LEVELS):
            return self._signed(self._power)
        left = self._binary(level + 1)
        if not _LEVELS[level] and self._peek() == ":":
            self._take()
            first, last = _scalar(left), _scalar(self._binary(level + 1))
            _check_size(last - first)
            return first + np.arange(np.floor(last - first) + 1)[None]
        while self._peek() in _LEVELS[level]:
            symbol, right = self._take(), self._binary(level + 1)
            if right.size != 1 and (symbol == "/" or (symbol == "*" and left.size != 1)):
                raise Unsupported("matrix products are not supported")
            left = _elementwise(_LEVELS[level][symbol], left, right)
        return left

    def _signed(self, operand: Callable[[], np.ndarray]) -> np.ndarray:
        if self._peek() in ("+", "-"):
            return (-1.0 if self._take() == "-" else 1.0) * self._signed(operand)
        return operand()

    def _power(self) -> np.ndarray:
        base = self._atom()
        while self._peek() in ("^", ".^", "'"):
            symbol = self._take()
            if symbol == "'":
                base = base.T
            else:
                exponent = self._signed(self._atom)
                if symbol == "^" and base.size * exponent.size != 1:
                    raise Unsupported("matrix powers are not supported")
                base = _elementwise(np.power, base, exponent)
        return base

    def _atom(self) -> np.ndarray:
        token = self._take()
        if token == "(":
            inner = self._binary(0)
            self._expect(")")
            return inner
        if len(token) > 1 and token[0] == "[":
            return self._matrix(token[1:-1])
        if re.match(r"\.?\d", token):
            return np.array([[float(token.lower().replace("d", "e"))]])
        if token == "end" and self.end is not None:
            return np.array([[float(self.end)]])
        if token in self.variables:
            matrix = self.variables[token]
            return matrix[np.ix_(*self._subscripts(matrix))] if self._peek() == "(" else matrix
        if token in _FUNCTIONS and self._peek() == "(":
            return _FUNCTIONS[token](self._atom().astype(float))
        if token in _NAMED:
            return np.array([[_NAMED[token]]])
        raise Unsupported(f"'{token[:20]}' is not understood" if token else "it is incomplete")

    def _subscripts(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        outer, picked = self.end, []
        self._expect("(")
        for self.end, closing in zip(matrix.shape, ",)", strict=True):
            if self._peek() == ":":
                self._take()
                index = np.arange(1.0, self.end + 1)
            else:
                index = self._binary(0)
                index = (_FUNCTIONS["find"](index) if index.dtype == bool else index).ravel("F")
            if not np.all((index >= 1) & (index <= self.end) & (index == np.round(index))):
                raise Unsupported("a subscript lies outside the table")
            picked.append(index.astype(int) - 1)
            self._expect(closing)
        self.end = outer
        _check_size(len(picked[0]) * len(picked[1]))
        return picked[0], picked[1]

    def _matrix(self, body: str) -> np.ndarray:
        rows = [self._row(cells, k) for k, cells in enumerate(matrix_cells(body), 1)]
        widths = [row.shape[1] for row in rows]
        if len(set(widths)) > 1:
            usual = max(set(widths), key=widths.count)
            odd = next(k for k, width in enumerate(widths) if width != usual)
            raise Unsupported(f"row {odd + 1} has {widths[odd]} values where others have {usual}")
        _check_size(sum(row.size for row in rows))
        return np.vstack(rows) if rows else np.zeros((0, 0))

    def _row(self, cells: list[str], number: int) -> np.ndarray:
        try:
            return np.array([list(map(float, cells))])
        except ValueError:
            pass
        blocks, size = [], 0
        for cell in cells:
            try:
                blocks.append(Expression(cell, self.variables).value())
            except Unsupported:
                raise Unsupported(f"'{cell[:20]}' in row {number} is not a number") from None
            _check_size(size := size + blocks[-1].size)
        if len({len(block) for block in blocks}) > 1:
            raise Unsupported(f"the parts of row {number} differ in height")
        return np.hstack(blocks)


def matrix_cells(body: str) -> list[list[str]]:
    """The text between square brackets as rows of cells."""
    if "(" in body:
        rows = [re.findall(r"(?:\([^()]*\)|[^\s,])+", row) for row in re.split("[;\n]", body)]
    else:
        rows = [row.split() for row in body.replace(",", " ").replace(";", "\n").split("\n")]
    return [row for row in rows if row]


def _scalar(value: np.ndarray) -> float:
    if value.size != 1 or not np.isfinite(value).all():
        raise Unsupported("a range needs one number at each end")
    return float(value.item())


def _check_size(elements: float) -> None:
    if abs(elements) > MAX_ELEMENTS:
        raise Unsupported("its result is too large")


def _elementwise(operation: np.ufunc, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    try:
        rows, columns = np.broadcast_shapes(left.shape, right.shape)
    except ValueError:
        raise Unsupported("the sizes do not match") from None
    _check_size(rows * columns)
    return operation(left.astype(float), right.astype(float))
