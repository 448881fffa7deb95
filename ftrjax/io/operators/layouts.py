"""The operators' layouts put to use: all their headings together, and whose a table is."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Literal

from ftrjax.io.operators.declared import OPERATORS
from ftrjax.io.operators.record import Layout, Operator
from ftrjax.io.tabular.columns import key

Kind = Literal["rights", "prices", "network"]

# One heading may be anybody's choice of words. From this many on, the table is the operator's.
TELLING_MARKS = 2


def layouts_of(operator: Operator, kind: Kind) -> list[Layout]:
    if kind == "rights":
        return [operator.awards, operator.bids]
    return [operator.prices if kind == "prices" else operator.network]


def count_marks(operator: Operator, kind: Kind, headers: Iterable[str]) -> int:
    """How many of the headers point to the operator."""
    marks = {key(mark) for layout in layouts_of(operator, kind) for mark in layout.marks}
    return len(marks.intersection(map(key, headers)))


def authors_of(kind: Kind, headers: Collection[str]) -> list[Operator]:
    """The operators whose table it may be: by several marks, or by the only one that it has."""
    counts = {operator: count_marks(operator, kind, headers) for operator in OPERATORS}
    marked = [operator for operator in OPERATORS if counts[operator]]
    if len(marked) == 1:
        return marked
    return [operator for operator in marked if counts[operator] >= TELLING_MARKS]


def with_operators_headings(
    ours: Mapping[str, Sequence[str]], kind: Kind, authors: Iterable[Operator] = ()
) -> dict[str, tuple[str, ...]]:
    """For each of our names: the operators' headings for it, and then `ours`.

    An operator's `own_headings` count only if it is among the table's `authors`.
    """
    lists: list[Mapping[str, Sequence[str]]] = [
        *(layout.own_headings for each in authors for layout in layouts_of(each, kind)),
        *(layout.headings for each in OPERATORS for layout in layouts_of(each, kind)),
        ours,
    ]
    return {
        name: tuple(dict.fromkeys(heading for each in lists for heading in each.get(name, ())))
        for name in ours
    }


def extras_of(authors: Iterable[Operator], kind: Kind) -> tuple[str, ...]:
    layouts = [layout for author in authors for layout in layouts_of(author, kind)]
    return tuple(extra for layout in layouts for extra in layout.extras)
