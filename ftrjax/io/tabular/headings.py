"""Which column of a table holds what: by its heading, or as `--column` says.

Every table that is read this way leaves a `Reading`, which the summary and run.json show.
"""

import shlex
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from functools import cached_property
from typing import Any, TypeAlias

from ftrjax.errors import InputError, warn
from ftrjax.io.names import listing, printable, quoted, suggestion
from ftrjax.io.tabular.columns import Table, key
from ftrjax.io.tabular.zones import split_zone

# Results carry an ignored column on under this prefix, so that the next command ignores it too.
IGNORED = "ignored_"

ColumnNames: TypeAlias = Mapping[str, str] | Iterable[str]


@dataclass(frozen=True, eq=False)
class Headings:
    """The headings that one kind of table may have."""

    table: str  # what the command calls it, such as "awards"
    names: Mapping[str, Sequence[str]]  # for each of our names, the others; the first found stands
    extras: Sequence[str] = ()  # known to change no amount
    with_zone: Sequence[str] = ()  # the names whose heading may also name a time zone
    # Whether a heading is known by its pattern, and not by a list
    fits: Callable[[str], bool] = lambda heading: False

    @cached_property
    def listed(self) -> list[str]:
        return [heading for name, others in self.names.items() for heading in (name, *others)]

    @cached_property
    def _names_by_key(self) -> dict[str, str]:
        others = {key(other): name for name in self.names for other in self.names[name]}
        return others | {key(name): name for name in self.names}

    def name_of(self, heading: str) -> str | None:
        return self._names_by_key.get(key(heading))

    def knows(self, heading: str) -> bool:
        return self.name_of(heading) is not None or self.fits(heading)


@dataclass
class Reading:
    """How a table was read. Tables of one layout in a folder share one."""

    table: str
    name: str
    files: int = 1
    columns: dict[str, str] = field(default_factory=dict)  # the heading for each of our names
    unused: list[str] = field(default_factory=list)
    ignored: list[str] = field(default_factory=list)  # at the user's word
    notes: dict[str, str] = field(default_factory=dict)  # by subject, such as "clock"


@dataclass(frozen=True, eq=False, kw_only=True)
class NamedTable(Table):
    """A table whose columns go by our names."""

    typed_headers: list[str]  # as the source has them, should the columns be rearranged
    headings: Headings
    options: "ColumnOptions"
    named: dict[str, int]
    chosen: frozenset[str]  # the names that `--column` gave
    ignored: set[int]
    notes: dict[str, str] = field(default_factory=dict)

    def get(self, name: str) -> int | None:
        return self.named.get(name)

    def need(self, name: str) -> int:
        if name not in self.named:
            raise InputError(
                f"{self.name}: there is no column {quoted(name)}. The columns are: "
                f"{listing(self.headers)}. Add it, or if one of these holds it, "
                f"{self.options.how_to_read(name, 'HEADING', self.headings)}."
            )
        return self.named[name]

    def heading(self, name: str) -> str:
        return self.headers[self.named[name]]

    def unused(self) -> list[int]:
        taken = {*self.named.values(), *self.ignored}
        return [column for column in range(len(self.headers)) if column not in taken]


@dataclass
class _Choice:
    """One `--column` or `--ignore-column`."""

    typed: str
    table: str  # empty for every table
    heading: str
    name: str = ""  # empty to ignore the column
    has_applied: bool = False
    stranger_in: str = ""  # the table in which it ignored a heading that was not known


class ColumnOptions:
    """A run's `--column` and `--ignore-column`, and the readings of its tables.

    `kinds` are the kinds of table that the command reads. Without them it has no such options.
    """

    def __init__(
        self,
        kinds: Sequence[Headings] = (),
        column: ColumnNames | None = None,
        ignore_column: Iterable[str] | None = None,
    ) -> None:
        self._kinds = kinds
        self._readings: list[Reading] = []
        if isinstance(column, Mapping):
            column = [f"{name}={heading}" for name, heading in column.items()]
        self._choices = [self._column_choice(text) for text in _texts(column)]
        for text in _texts(ignore_column):
            table, heading = self._split_table(text)
            self._choices.append(_Choice(typed=text, table=table, heading=heading))

    def name_columns(self, table: Table, headings: Headings) -> NamedTable:
        """The table with a name for each column that the options or its heading give one."""
        named, ignored = self._apply_choices(table, headings)
        chosen = frozenset(named)
        for name, others in headings.names.items():
            taken = {*named.values(), *ignored}
            found = _columns_headed(table, (name, *others), name in headings.with_zone)
            free = [column for column in found if column not in taken]
            if name in chosen:
                ignored.update(free)  # the user's column stands in their place
            elif free:
                table.find(table.headers[free[0]])  # refuses two columns of one heading
                named[name] = free[0]
        return NamedTable(
            **{each.name: getattr(table, each.name) for each in fields(Table)},
            typed_headers=table.headers,
            headings=headings,
            options=self,
            named=named,
            chosen=chosen,
            ignored=ignored,
        )

    def record(self, table: NamedTable, unused: Iterable[int]) -> None:
        """Keep how the table was read. Notes that it gets later are kept too."""
        self._readings.append(
            Reading(
                table=table.headings.table,
                name=table.name,
                columns={name: table.heading(name) for name in table.named},
                unused=[table.headers[column] for column in unused],
                ignored=[table.headers[column] for column in sorted(table.ignored)],
                notes=table.notes,
            )
        )

    def record_file(self, table: str, name: str, **notes: str) -> None:
        """Keep how a file without columns was read."""
        self._readings.append(Reading(table, name, notes=notes))

    def finish(self) -> list[dict[str, Any]]:
        """The readings for run.json, once every table is read. No option may have gone unused."""
        for choice in self._choices:
            if choice.has_applied:
                continue
            cause = f"no table that takes it has a column {quoted(choice.heading)}"
            if choice.name:
                raise InputError(f"--column {quoted(choice.typed)}: {cause}. Check its spelling.")
            warn(f"--ignore-column has no effect, since {cause}.")
        layouts: dict[str, dict[str, Any]] = {}
        for reading in self._readings:
            described = asdict(reading)
            layout = repr(described | {"name": ""})
            layouts.setdefault(layout, described | {"files": 0})["files"] += 1
        return list(layouts.values())

    def how_to_read(self, name: str, heading: str, headings: Headings) -> str:
        if not self._kinds:
            return f"name it `{name}`"
        is_elsewhere = any(
            kind.name_of(name) and kind.knows(heading) for kind in self._others(headings)
        )
        table = f"{headings.table}:" if is_elsewhere else ""
        return f"add --column {shlex.quote(printable(f'{table}{name}={heading}'))}"

    def how_to_ignore(self, heading: str, headings: Headings) -> str:
        if not self._kinds:
            return f"remove it, or name it `{IGNORED}{printable(heading)}`"
        is_elsewhere = any(kind.knows(heading) for kind in self._others(headings))
        table = f"{headings.table}:" if is_elsewhere else ""
        return f"add --ignore-column {shlex.quote(printable(table + heading))}"

    def _others(self, headings: Headings) -> list[Headings]:
        return [kind for kind in self._kinds if kind.table != headings.table]

    def _split_table(self, text: str) -> tuple[str, str]:
        """`awards:Date` is for one table alone. Any other colon belongs to the heading."""
        table, colon, rest = text.partition(":")
        if colon and any(kind.table == table for kind in self._kinds):
            return table, rest
        return "", text

    def _column_choice(self, typed: str) -> _Choice:
        table, rest = self._split_table(typed)
        name, _, heading = rest.partition("=")
        if not name.strip() or not heading.strip():
            raise InputError(f"--column {quoted(typed)}: write it like --column 'class=Peak Type'.")
        if not any(kind.name_of(name) for kind in self._kinds):
            names = [name for kind in self._kinds for name in kind.names]
            raise InputError(
                f"--column {quoted(typed)}: no table of this command has a {quoted(name)}. "
                f"{suggestion(name, names)}"
            )
        return _Choice(typed=typed, table=table, heading=heading, name=name)

    def _apply_choices(self, table: Table, headings: Headings) -> tuple[dict[str, int], set[int]]:
        named: dict[str, int] = {}
        ignored = {k for k, heading in enumerate(table.headers) if heading.startswith(IGNORED)}
        for choice in self._choices:
            columns = _columns_headed(table, [choice.heading])
            if not columns or choice.table not in ("", headings.table):
                continue
            if not choice.name:
                if not headings.knows(choice.heading):
                    choice.stranger_in = choice.stranger_in or headings.table
                elif choice.stranger_in not in ("", headings.table):
                    continue  # ignoring the awards' `Date` must not take the prices' with it
                ignored.update(columns)
                choice.has_applied = True
            elif name := headings.name_of(choice.name):
                table.find(choice.heading)  # refuses two columns of one heading
                if named.setdefault(name, columns[0]) != columns[0]:
                    raise InputError(f"{table.name}: --column gives {name} two columns. Keep one.")
                choice.has_applied = True
        return named, ignored - set(named.values())


def _texts(given: Iterable[str] | None) -> list[str]:
    return [given] if isinstance(given, str) else [str(text) for text in given or ()]


def _columns_headed(table: Table, headings: Sequence[str], with_zone: bool = False) -> list[int]:
    """The columns that have any of these headings, in the order of the headings."""
    keys = table.keys
    if with_zone:
        keys = [key(split_zone(heading)[0]) for heading in table.headers]
    wanted = dict.fromkeys(map(key, headings))
    return [column for each in wanted if each in keys for column, k in enumerate(keys) if k == each]
