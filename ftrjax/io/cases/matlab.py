"""The tables of a MATPOWER `.m` file.

Such a file is a MATLAB function, and many change their tables after writing them down, as in
`mpc.bus(:, PD) = mpc.bus(:, PD) / 1e3`. Nothing is executed here. Plain assignments are worked out
by `matlab_assignments.py`, and any other statement is refused unless it cannot affect the model.
"""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ftrjax.errors import InputError
from ftrjax.io.cases.matlab_assignments import assign
from ftrjax.io.cases.matlab_expressions import Unsupported, matrix_cells, scalar
from ftrjax.io.cases.matlab_statements import STRING, Statement, split_statements
from ftrjax.io.names import printable, quoted


def _numbered(*enumerations: str) -> dict[str, int]:
    """MATPOWER's constants. Each argument lists names that stand for 1, 2, 3 and so on."""
    numbers = {}
    for names in enumerations:
        for number, name in enumerate(names.split(), 1):
            numbers[name] = number
    return numbers


# MATPOWER's names for the columns of its tables, each with its number from 1.
COLUMNS = {
    "bus": _numbered(
        "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN "
        "LAM_P LAM_Q MU_VMAX MU_VMIN"
    ),
    "gen": _numbered(
        "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN PC1 PC2 QC1MIN QC1MAX QC2MIN "
        "QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF MU_PMAX MU_PMIN MU_QMAX MU_QMIN"
    ),
    "branch": _numbered(
        "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX "
        "PF QF PT QT MU_SF MU_ST MU_ANGMIN MU_ANGMAX"
    ),
    "gencost": _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}
BUS_TYPES = _numbered("PQ PV REF NONE")
COST_MODELS = _numbered("PW_LINEAR POLYNOMIAL")
# The constants of a change table: the table that a row changes, how, and which kind of load.
CHANGE_TABLE_CONSTANTS = _numbered(
    "CT_TBUS CT_TGEN CT_TBRCH CT_TAREABUS CT_TAREAGEN CT_TAREABRCH CT_TLOAD CT_TAREALOAD "
    "CT_TGENCOST CT_TAREAGENCOST",
    "CT_REP CT_REL CT_ADD",
    "CT_LOAD_ALL_PQ CT_LOAD_FIX_PQ CT_LOAD_DIS_PQ CT_LOAD_ALL_P CT_LOAD_FIX_P CT_LOAD_DIS_P",
)

# The fields that the DC model reads, and the tables of text that are kept for their names.
USED_FIELDS = ("baseMVA", "bus", "gen", "branch", "gencost")
_LABEL_FIELDS = ("gen_name", "genfuel", "bus_name", "branch_name")
# A file in MATPOWER's format 1 returns these bare tables in this order, instead of a structure.
_FORMAT_1_OUTPUTS = ("baseMVA", "bus", "gen", "branch", "areas", "gencost")

_VARIABLE = r"[A-Za-z][\w.]*"
_FUNCTION_HEADER = re.compile(
    r"""
    function\b\s*
    (?: \[?\s*(?P<structure>\w+)\s*\]?\s*= | \[(?P<tables>.*)\]\s*= )?
    \s*[\w.-]+\s*(?:\(.*\))?
    """,
    re.VERBOSE,
)
# These statements only define the constants above.
_DEFINES_CONSTANTS = re.compile(
    r"define_constants|\[[\w\s,~]*\]\s*=\s*idx_(?:bus|brch|gen|cost|ct)"
)
# The left side of any assignment, even of one to a part of a cell array or of a structure.
_TARGET = re.compile(
    rf"(?!(?:if|elseif|for|parfor|while|switch)\b)(?P<variable>{_VARIABLE})\s*"
    r"(?P<part>[({].*?[)}][\w.]*\s*)?=(?!=)\s*"
)
_NUMBER_START = re.compile(r"[-+]?\.?\d")

_FIRST_ROW_CHARACTERS = 2000  # enough of a table's text to hold its first row
_STATEMENT_WIDTH = 120  # the most characters of a statement that a message shows
_CAUSE_WIDTH = 300  # and of a chain of causes


def position(table: str, column: str) -> int:
    """Where a named column lies in one of MATPOWER's tables, from 0."""
    return COLUMNS[table][column] - 1


def read_fields(
    text: str, name: str, with_costs: bool = True, constants: Mapping[str, int] | None = None
) -> dict[str, np.ndarray]:
    """The numeric fields and the tables of names of the case that an `.m` file defines.

    A field that is not used may be unreadable. It comes as a row of NaN, to show that it is there.
    `constants` are names that the text may use, beside those of MATPOWER's columns.
    """
    workspace = _Workspace(name, with_costs, constants or {})
    for index, statement in enumerate(split_statements(text, name)):
        header = _FUNCTION_HEADER.fullmatch(statement.text) if index == 0 else None
        if header:
            workspace.read_header(header)
        elif statement.text == "return" and not workspace.has_ended:
            break
        else:
            workspace.apply(statement)
    return workspace.fields()


class _Assignment(NamedTuple):
    """The two sides of a statement. Both are empty if it assigns nothing."""

    variable: str = ""
    source: str = ""
    is_partial: bool = False  # whether it sets only a part of the variable


class _Unreadable(NamedTuple):
    """A variable whose value is unknown, which does no harm until a used table needs it."""

    placeholder: np.ndarray  # a row of NaN, as wide as the table seems to be
    reason: str


class _Workspace:
    """The variables of a file, as they stand after the statements that were applied so far."""

    def __init__(self, name: str, with_costs: bool, constants: Mapping[str, int]) -> None:
        self.has_ended = False
        self._name = name
        self._needed_fields = set(USED_FIELDS) if with_costs else set(USED_FIELDS) - {"gencost"}
        # The name of the structure that the function returns; empty if it returns bare tables.
        self._structure = "mpc"
        self._field_of_output: dict[str, str] = {}  # for each of those bare tables
        self._labels: dict[str, np.ndarray] = {}
        self._unreadable: dict[str, _Unreadable] = {}
        self._variables: dict[str, np.ndarray] = {}
        for numbers in (*COLUMNS.values(), BUS_TYPES, COST_MODELS, constants):
            self._variables |= {constant: scalar(number) for constant, number in numbers.items()}

    def read_header(self, header: re.Match[str]) -> None:
        """Note what the function returns."""
        self._structure = header["structure"] or ""
        outputs = re.findall(r"\w+", header["tables"] or "")
        for output, field in zip(outputs, _FORMAT_1_OUTPUTS, strict=False):
            # An output with a usual name is that table wherever it stands; others go by position.
            self._field_of_output[output] = output if output in _FORMAT_1_OUTPUTS else field

    def apply(self, statement: Statement) -> None:
        """Apply a statement, or pass over it if that is safe, or else refuse the file."""
        if self.has_ended:
            cause = self._root_cause(statement, "it follows the end of the function")
            raise self._refusal(statement, cause)
        if statement.text in ("end", "endfunction"):
            self.has_ended = True
            return
        if _DEFINES_CONSTANTS.fullmatch(statement.text):
            return

        assignment = _split_assignment(statement.text)
        self._keep_labels(assignment)
        try:
            assign(statement.text, self._variables)
        except Unsupported as error:
            self._pass_over(statement, assignment, printable(error))
        except RecursionError:
            self._pass_over(statement, assignment, "it nests too deeply")
        else:
            self._note_applied(statement, assignment)

    def fields(self) -> dict[str, np.ndarray]:
        """What the function returns, by the names of MATPOWER's fields."""
        placeholders = {name: each.placeholder for name, each in self._unreadable.items()}
        values = self._variables | placeholders | self._labels
        if self._field_of_output and "mpc.bus" not in values:
            return self._format_1_fields(values)

        # A header may be missing or wrong, so the structure is the one that has a table of buses.
        prefix = self._prefix
        if f"{prefix}bus" not in values:
            prefix = "mpc." if "mpc.bus" in values else ""
        return {
            name.removeprefix(prefix): value
            for name, value in values.items()
            if name.startswith(prefix)
        }

    @property
    def _prefix(self) -> str:
        return f"{self._structure}." if self._structure else ""

    def _format_1_fields(self, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        # A table with its usual name counts even if the header does not list it.
        field_of = {field: field for field in USED_FIELDS} | self._field_of_output
        fields = {field: values[name] for name, field in field_of.items() if name in values}
        return fields | {"version": scalar(1)}

    def _keep_labels(self, assignment: _Assignment) -> None:
        _, _, field = assignment.variable.rpartition(".")
        if field in _LABEL_FIELDS:
            # Changes to a part are not followed, and no names are better than wrong ones.
            source = "" if assignment.is_partial else assignment.source
            self._labels[assignment.variable] = _table_of_strings(source)

    def _note_applied(self, statement: Statement, assignment: _Assignment) -> None:
        if assignment.variable in self._variables:
            self._unreadable.pop(assignment.variable, None)
            return
        # The statement assigned text. If that has numbers too, it may be a table worth a warning.
        width = _numbers_in_first_row(assignment.source)
        if width:
            self._mark_unreadable(
                assignment.variable, width, f"on line {statement.line} it holds text"
            )

    def _pass_over(self, statement: Statement, assignment: _Assignment, cause: str) -> None:
        """Go on after a statement that could not be applied, unless the model may depend on it."""
        cause = self._root_cause(statement, cause)
        if not self._is_unused_table(assignment):
            raise self._refusal(statement, cause) from None

        variable = assignment.variable
        width = max(self._width_so_far(variable), _numbers_in_first_row(assignment.source), 1)
        self._mark_unreadable(variable, width, f"on line {statement.line} {cause}")
        # The former value is out of date now, and so are those of the variable's own fields.
        for name in list(self._variables):
            if name == variable or name.startswith(f"{variable}."):
                del self._variables[name]

    def _is_unused_table(self, assignment: _Assignment) -> bool:
        """Whether the statement sets a field or a table that the model does not read."""
        variable = assignment.variable
        if variable in self._field_of_output:
            return self._field_of_output[variable] not in self._needed_fields
        if "." not in variable and not assignment.source.startswith(("[", "{")):
            return False
        field, _, _ = variable.removeprefix(self._prefix).removeprefix("mpc.").partition(".")
        is_whole_case = field in ("", "mpc", self._structure)
        return not is_whole_case and field not in self._needed_fields

    def _width_so_far(self, variable: str) -> int:
        if variable in self._variables:
            return self._variables[variable].shape[1]
        if variable in self._unreadable:
            return self._unreadable[variable].placeholder.shape[1]
        return 0

    def _mark_unreadable(self, variable: str, width: int, reason: str) -> None:
        placeholder = np.full((1, width), np.nan)
        self._unreadable[variable] = _Unreadable(placeholder=placeholder, reason=reason)

    def _root_cause(self, statement: Statement, cause: str) -> str:
        """The cause, or else the earlier failure that left the statement without a variable."""
        for name in reversed(re.findall(_VARIABLE, statement.text)):
            if name in self._unreadable:
                return f"it needs {name}, and {self._unreadable[name].reason}"[:_CAUSE_WIDTH]
        return cause

    def _refusal(self, statement: Statement, cause: str) -> InputError:
        shown = quoted(" ".join(statement.text.split()), _STATEMENT_WIDTH)
        return InputError(
            f"{self._name}, line {statement.line}: cannot apply {shown}: {cause}. Case files are "
            "read, never run: correct the statement, or load the case in MATPOWER and write it out "
            "with savecase."
        )


def _split_assignment(text: str) -> _Assignment:
    target = _TARGET.match(text)
    if not target:
        return _Assignment()
    return _Assignment(
        variable=target["variable"],
        source=text[target.end() :],
        is_partial=target["part"] is not None,
    )


def _numbers_in_first_row(source: str) -> int:
    """How many numbers are in the first row of a table that also holds other things."""
    if not source.startswith(("[", "{")):
        return 0
    without_strings = re.sub(STRING, " ", source[1:_FIRST_ROW_CHARACTERS])
    rows = matrix_cells(without_strings)
    if not rows:
        return 0
    return sum(bool(_NUMBER_START.match(cell)) for cell in rows[0])


def _table_of_strings(source: str) -> np.ndarray:
    """The rows of a table of strings; none if their lengths differ."""
    rows: list[list[str]] = [[]]
    for token in re.findall(rf"{STRING}|[;\n]", source):
        if token in (";", "\n"):
            rows.append([])
        else:
            # MATLAB doubles an apostrophe within a string.
            rows[-1].append(token[1:-1].replace("''", "'").strip())
    rows = [row for row in rows if row]
    widths = {len(row) for row in rows}
    return np.array(rows if len(widths) == 1 else [], str)
