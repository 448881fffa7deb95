"""The tables of a MATPOWER `.m` file. No statement is executed."""

import re
from collections.abc import Iterator, Mapping

import numpy as np

from ftrjax.errors import InputError
from ftrjax.io.cases.matlab_expressions import Expression, Unsupported, matrix_cells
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
USED = ("baseMVA", "bus", "gen", "branch", "gencost")
LABELS = ("gen_name", "genfuel", "bus_name", "branch_name")  # tables of text that are kept
_FORMAT_1 = ("baseMVA", "bus", "gen", "branch", "areas", "gencost")  # what its function returns
_CONSTANTS = {
    name: np.array([[float(number)]])
    for names in (*COLUMNS.values(), "PQ PV REF NONE", "PW_LINEAR POLYNOMIAL")
    for number, name in enumerate(names.split(), 1)
}
# Those of a change table: what it changes, and how
CHANGE_TABLE_CONSTANTS = {
    name: number
    for names in (
        "CT_TBUS CT_TGEN CT_TBRCH CT_TAREABUS CT_TAREAGEN CT_TAREABRCH CT_TLOAD CT_TAREALOAD "
        "CT_TGENCOST CT_TAREAGENCOST",
        "CT_REP CT_REL CT_ADD",
        "CT_LOAD_ALL_PQ CT_LOAD_FIX_PQ CT_LOAD_DIS_PQ CT_LOAD_ALL_P CT_LOAD_FIX_P CT_LOAD_DIS_P",
    )
    for number, name in enumerate(names.split(), 1)
}

_STRING = r"""(?<![\w)\]}.'])'(?:[^'\n]|'')*'|"[^"\n]*\""""
_MARK = re.compile(rf"{_STRING}|[%#][^\n]*|\.\.\.[^\n]*\n?|[\[\](){{}};,\n]")
_HEADER = re.compile(
    r"function\b\s*(?:\[?\s*(\w+)\s*\]?\s*=|\[(.*)\]\s*=)?\s*[\w.-]+\s*(?:\(.*\))?"
)
_COLUMN_NAMES = re.compile(r"define_constants|\[[\w\s,~]*\]\s*=\s*idx_(?:bus|brch|gen|cost|ct)")
_ASSIGNMENT = re.compile(r"([A-Za-z][\w.]*)\s*(\(.*?\))?\s*=(?!=)\s*(.*)", re.DOTALL)
_TARGET = re.compile(  # of any assignment, also to a part of a cell array or a structure
    r"(?!(?:if|elseif|for|parfor|while|switch)\b)([A-Za-z][\w.]*)\s*(?:[({].*?[)}][\w.]*\s*)?=(?!=)\s*"
)
_TEXT = re.compile(rf"\{{.*\}}'?|{_STRING}|\[\s*['\"].*\]", re.DOTALL)


def position(table: str, column: str) -> int:
    """Where a named column lies in one of MATPOWER's tables, from 0."""
    return COLUMNS[table].split().index(column)


def read_fields(
    text: str, name: str, with_costs: bool = True, constants: Mapping[str, int] | None = None
) -> dict[str, np.ndarray]:
    """The numeric fields and the `LABELS` of the case that the text of an `.m` file defines.

    A field that is not used may be unreadable. It comes as a row of NaN, to show that it is there.
    `constants` are names that the text may use, beside those of MATPOWER's columns.
    """
    variables = _CONSTANTS | {k: np.array([[float(v)]]) for k, v in (constants or {}).items()}
    unread: dict[str, tuple[np.ndarray, str]] = {}  # the stand-in, and why it is needed
    labels: dict[str, np.ndarray] = {}
    needed = {"mpc", *USED} - (set() if with_costs else {"gencost"})
    prefix, outputs, started, ended = "mpc.", {}, False, False
    for line, statement in _statements(text, name):
        target = _TARGET.match(statement)
        key, source = (target[1], statement[target.end() :]) if target else ("", "")
        if key.rpartition(".")[2] in LABELS:  # an assignment to a part leaves them unknown
            is_whole = statement.removeprefix(key).lstrip().startswith("=")
            labels[key] = _texts(source * is_whole)
        try:
            if ended:
                raise Unsupported("it follows the end of the function")
            if not started and (header := _HEADER.fullmatch(statement)):
                prefix = f"{header[1]}." if header[1] else ""  # format 1 returns bare tables
                pairs = zip(re.findall(r"\w+", header[2] or ""), _FORMAT_1, strict=False)
                outputs = {own: own if own in _FORMAT_1 else field for own, field in pairs}
            elif statement == "return":
                break
            elif statement in ("end", "endfunction"):
                ended = True
            elif not _COLUMN_NAMES.fullmatch(statement):
                _assign(statement, variables)
                if key in variables:
                    unread.pop(key, None)
                elif (row := _stand_in(source)).size:
                    unread[key] = row, f"on line {line} it holds text"
        except (Unsupported, RecursionError) as error:
            cause = printable(error) if isinstance(error, Unsupported) else "it nests too deeply"
            for other in set(re.findall(r"[A-Za-z][\w.]*", statement)) & unread.keys():
                cause = f"it needs {other}, and {unread[other][1]}"[:300]
            field = outputs.get(key, key.removeprefix(prefix).removeprefix("mpc.").split(".")[0])
            is_table = "." in key or key in outputs or source.startswith(("[", "{"))
            if ended or not is_table or field in {"", prefix[:-1], *needed}:
                shown = quoted(" ".join(statement.split()), 120)
                raise InputError(
                    f"{name}, line {line}: cannot apply {shown}: {cause}. Case files are read, "
                    "never run: correct the statement, or load the case in MATPOWER and write it "
                    "out with savecase."
                ) from None
            former = variables.get(key, unread.get(key, [np.zeros((1, 1))])[0])
            width = max(former.shape[1], _stand_in(source).size, 1)
            unread[key] = np.full((1, width), np.nan), f"on line {line} {cause}"
            variables = {k: v for k, v in variables.items() if not f"{k}.".startswith(f"{key}.")}
        started = True
    variables |= {key: row for key, (row, _) in unread.items()} | labels
    if outputs and "mpc.bus" not in variables:
        outputs = {field: field for field in USED} | outputs
        fields = {field: variables[own] for own, field in outputs.items() if own in variables}
        return fields | {"version": np.ones((1, 1))}
    if f"{prefix}bus" not in variables:
        prefix = "mpc." if "mpc.bus" in variables else ""
    return {key.removeprefix(prefix): v for key, v in variables.items() if key.startswith(prefix)}


def _stand_in(source: str) -> np.ndarray:
    """A NaN for each number in the first row of a table that also holds other things."""
    body = re.sub(_STRING, " ", source[1:2000]) if source.startswith(("[", "{")) else ""
    cells = next(iter(matrix_cells(body)), [])
    return np.full((1, sum(bool(re.match(r"[-+]?\.?\d", cell)) for cell in cells)), np.nan)


def _texts(source: str) -> np.ndarray:
    """The rows of a table of texts in quotation marks; none if their lengths differ."""
    rows: list[list[str]] = [[]]
    for token in re.findall(rf"{_STRING}|[;\n]", source):
        if token in ";\n":
            rows.append([])
        else:
            rows[-1].append(token[1:-1].replace("''", "'").strip())
    rows = [row for row in rows if row]
    return np.array(rows if len(set(map(len, rows))) == 1 else [], str)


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
    if target.endswith(".version") and re.fullmatch(r"""(['"])\d\1""", source):
        source = source[1]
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
