"""The tables of a MATPOWER `.m` file. Each statement is applied or refused; none is executed."""

import re
from collections.abc import Iterator

import numpy as np

from ftrjax.errors import InputError
from ftrjax.io.matlab_expressions import Expression, Unsupported, matrix_cells
from ftrjax.io.names import printable, quoted

# MATPOWER's names for the columns of its tables, in order.
COLUMNS = {
    "bus": "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN "
    "LAM_P LAM_Q MU_VMAX MU_VMIN",
    "gen": "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN PC1 PC2 QC1MIN QC1MAX QC2MIN "
    "QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF MU_PMAX MU_PMIN MU_QMAX MU_QMIN",
    "branch": "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX "
    "PF QF PT QT MU_SF MU_ST MU_ANGMIN MU_ANGMAX",
    "gencost": "MODEL STARTUP SHUTDOWN NCOST COST",
}
_CONSTANTS = {
    name: np.array([[float(number)]])
    for names in (*COLUMNS.values(), "PQ PV REF NONE", "PW_LINEAR POLYNOMIAL")
    for number, name in enumerate(names.split(), 1)
}

_STRING = r"""(?<![\w)\]}.'])'(?:[^'\n]|'')*'|"[^"\n]*\""""
_MARK = re.compile(rf"{_STRING}|[%#][^\n]*|\.\.\.[^\n]*\n?|[\[\](){{}};,\n]")
_HEADER = re.compile(r"function\b\s*(?:\[?\s*(\w+)\s*\]?\s*=|\[.*\]\s*=)?\s*[\w.-]+\s*(?:\(.*\))?")
_COLUMN_NAMES = re.compile(r"define_constants|\[[\w\s,~]*\]\s*=\s*idx_(?:bus|brch|gen|cost)")
_ASSIGNMENT = re.compile(r"([A-Za-z][\w.]*)\s*(\(.*?\))?\s*=(?!=)\s*(.*)", re.DOTALL)
_TEXT = re.compile(rf"\{{.*\}}'?|{_STRING}|\[\s*['\"].*\]", re.DOTALL)


def position(table: str, column: str) -> int:
    """Where a named column lies in one of MATPOWER's tables, from 0."""
    return COLUMNS[table].split().index(column)


def read_fields(text: str, name: str) -> dict[str, np.ndarray]:
    """The numeric fields of the case that the text of an `.m` file defines."""
    variables = dict(_CONSTANTS)
    prefix, started, ended = "mpc.", False, False
    for line, statement in _statements(text, name):
        try:
            if ended:
                raise Unsupported("it follows the end of the function")
            if not started and (header := _HEADER.fullmatch(statement)):
                prefix = f"{header[1]}." if header[1] else ""  # format 1 returns bare tables
            elif statement == "return":
                break
            elif statement in ("end", "endfunction"):
                ended = True
            elif not _COLUMN_NAMES.fullmatch(statement):
                _assign(statement, variables)
        except (Unsupported, RecursionError) as error:
            cause = printable(error) if isinstance(error, Unsupported) else "it nests too deeply"
            raise InputError(
                f"{name}, line {line}: cannot apply {quoted(' '.join(statement.split()), 120)}: "
                f"{cause}. Case files are read, never run: correct the statement, or load the case "
                "in MATPOWER and write it out with savecase."
            ) from None
        started = True
    if f"{prefix}bus" not in variables:
        prefix = "mpc." if "mpc.bus" in variables else ""
    return {key.removeprefix(prefix): v for key, v in variables.items() if key.startswith(prefix)}


def _without_block_comments(text: str) -> str:
    if "%{" not in text:
        return text
    kept, depth = [], 0
    for line in text.split("\n"):
        depth += line.strip() == "%{"
        kept.append("%" if depth else line)
        depth -= depth > 0 and line.strip() == "%}"
    return "\n".join(kept)


def _statements(text: str, name: str) -> Iterator[tuple[int, str]]:
    """Each statement without its comments and continuations, after the line that it starts on."""
    text = _without_block_comments(text) + "\n\n"
    parts: list[str] = []
    depth, done, line, first_line = 0, 0, 1, 1
    for match in _MARK.finditer(text):
        mark = match[0]
        parts.append(text[done : match.start()])
        done = match.end()
        line += mark[-1] == "\n"
        if mark in ";,\n" and depth <= 0:
            if statement := "".join(parts).strip():
                yield first_line, statement
            parts, first_line, depth = [], line, 0
        elif mark[0] not in "%#":
            depth += (mark in "[({") - (mark in "])}")
            parts.append(" " if mark.startswith("...") else mark)
    if depth > 0:
        raise InputError(
            f"{name}, line {first_line}: the bracket in {quoted(' '.join(parts[:2]).strip())} is "
            "never closed. Close it, or check that the file is complete."
        )


def _assign(statement: str, variables: dict[str, np.ndarray]) -> None:
    match = _ASSIGNMENT.fullmatch(statement)
    if not match:
        raise Unsupported("only assignments are supported")
    target, subscripts, source = match.groups()
    if not subscripts and any(key.startswith(f"{target}.") for key in variables):
        raise Unsupported("it replaces the whole case")
    if _TEXT.fullmatch(source) or re.fullmatch(r"struct(\(\s*\))?", source):
        if target in variables:
            raise Unsupported("it puts text in place of numbers")
        return
    if target.endswith("gencost") and not subscripts:
        source = _padded(source)
    value = Expression(source, variables).value()
    if not subscripts:
        variables[target] = value
        return
    if target not in variables:
        raise Unsupported(f"{target} is not defined before it")
    matrix = variables[target].astype(float)
    rows, columns = Expression(subscripts, variables).place(matrix)
    if re.fullmatch(r"\[\s*\]", source) and len(set(columns)) == matrix.shape[1]:
        matrix = np.delete(matrix, rows, axis=0)
    elif value.size == 1 or value.shape == (len(rows), len(columns)):
        matrix[np.ix_(rows, columns)] = value
    elif 1 in value.shape and value.shape == (len(columns), len(rows)):
        matrix[np.ix_(rows, columns)] = value.T
    else:
        raise Unsupported("the sizes do not match")
    variables[target] = matrix


def _padded(source: str) -> str:
    """A table of costs filled out to one width, if each row is exactly as long as it states."""
    rows = matrix_cells(source[1:-1]) if re.fullmatch(r"\[[-+.\deE\s,;]*\]", source) else []
    width = max(map(len, rows), default=0)
    stated = [str((len(row) - 4) / (2 if row[0] == "1" else 1)).removesuffix(".0") for row in rows]
    as_stated = all(row[3:4] == [count] for row, count in zip(rows, stated, strict=True))
    if not as_stated or not 0 < width * len(rows) < 20 * len(source):
        return source
    return "[" + ";".join(" ".join(row + ["0"] * (width - len(row))) for row in rows) + "]"
