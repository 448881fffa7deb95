"""A table to show, which the terminal and the page each lay out in their own way."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self


@dataclasses.dataclass(frozen=True, kw_only=True)
class Table:
    """Headings and rows. Values may have any type, and `formats.cell` turns them into text.

    Attributes:
        header: A heading for each column. It may have two lines, such as "price\\n$/MWh".
        rows: The rows to show.
        text_columns: How many leading columns hold names and align left. The rest align right.
        rows_left_out: How many further rows are only counted below the table.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    text_columns: int = 1
    rows_left_out: int = 0

    @classmethod
    def from_columns(
        cls, columns: Mapping[str, Iterable[Any]], *, text_columns: int = 1, rows_left_out: int = 0
    ) -> Self:
        """The table of these columns, each under its heading."""
        rows = list(zip(*columns.values(), strict=True))
        return cls(
            header=list(columns), rows=rows, text_columns=text_columns, rows_left_out=rows_left_out
        )

    @classmethod
    def from_records(cls, records: Sequence[Mapping[str, Any]], *, text_columns: int = 1) -> Self:
        """The table of at least one row. Every record has the same headings as its keys."""
        header = list(records[0])
        rows = [[record[heading] for heading in header] for record in records]
        return cls(header=header, rows=rows, text_columns=text_columns)

    def first(self, count: int) -> Self:
        """This table cut to its first rows, with the others counted as left out."""
        shown = self.rows[:count]
        rows_left_out = self.rows_left_out + len(self.rows) - len(shown)
        return dataclasses.replace(self, rows=shown, rows_left_out=rows_left_out)
