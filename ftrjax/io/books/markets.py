"""Whose calendar applies: as `--market` says, or as the headings, classes and stamps show."""

from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np

from ftrjax.errors import warn
from ftrjax.io.operators.declared import OPERATORS, operator_named
from ftrjax.io.operators.layouts import TELLING_MARKS, count_marks
from ftrjax.io.operators.record import Operator
from ftrjax.io.tabular.columns import key
from ftrjax.rights.calendars import class_key


class Market(NamedTuple):
    """The operators that the evidence leaves."""

    likely: list[Operator]
    basis: str  # the evidence, as in "by its headings"
    # With no evidence but the spelling of the classes: all the operators that have such classes
    possible: Sequence[Operator] = ()

    @property
    def operator(self) -> Operator:
        return self.likely[0]

    @property
    def is_assumed(self) -> bool:
        return bool(self.possible)

    def describe(self) -> str:
        return f"{self.operator.title}'s, {self.basis}"


def choose_market(
    given: str | Market | None,
    classes: Collection[str],
    rights_headers: Collection[str],
    price_headers: Collection[str] = (),
    agrees_with_stamps: Callable[[Operator], bool] | None = None,
) -> Market:
    """`agrees_with_stamps` is None unless the prices' stamps show a local clock."""
    if isinstance(given, Market):
        return given
    classes = [name for name in classes if class_key(name)]
    able = _best(OPERATORS, lambda each: sum(map(each.has_class, classes)))

    def marks(operator: Operator) -> int:
        # Bids often borrow a heading such as `TimeOfUse`, but then the classes give them away.
        in_rights = count_marks(operator, "rights", rights_headers) if operator in able else 0
        return in_rights + count_marks(operator, "prices", price_headers)

    marked = _best(OPERATORS, marks)
    if given is not None:
        operator = operator_named(given)
        if marks(marked[0]) >= TELLING_MARKS and not marks(operator):
            warn(
                f"The headings are {marked[0].title}'s, and --market {operator.name} overrules "
                "them. Leave it out if that was not meant."
            )
        return Market([operator], "as --market says")

    if marks(marked[0]):
        left = [operator for operator in marked if operator in able] or marked
        basis = "by the headings"
    else:
        left = able
        basis = "by the classes" if len(able) == 1 else ""
    if agrees_with_stamps and len(left) > 1:
        agreeing = [operator for operator in left if agrees_with_stamps(operator)]
        if agreeing:
            left = agreeing
            basis = basis or "by the prices' clock"

    spelt = set(map(key, classes))
    likely = _best(left, lambda each: len(spelt.intersection(map(key, each.classes))))
    if basis:
        return Market(likely, basis)
    return Market(likely=likely, basis="assumed for want of --market", possible=left)


def have_same_classes(operators: Sequence[Operator], classes: Collection[str]) -> bool:
    """Whether these classes cover the same hours of the local day at each of the operators."""
    first, *others = operators
    return all(
        other.working_week == first.working_week
        and np.array_equal(other.slots_of(name), first.slots_of(name))
        for other in others
        for name in classes
        if class_key(name)
    )


def _best(operators: Sequence[Operator], score: Callable[[Operator], int]) -> list[Operator]:
    scores = [score(operator) for operator in operators]
    return [each for each, own in zip(operators, scores, strict=True) if own == max(scores)]
