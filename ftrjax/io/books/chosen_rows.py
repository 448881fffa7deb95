"""The bids that are cleared and the holdings that count, by their hours. Shapes: T terms."""

from collections.abc import Sequence
from typing import NamedTuple, NoReturn

import numpy as np

from ftrjax.errors import InputError, warn
from ftrjax.io.books.hour_options import HourOption
from ftrjax.io.books.selection import Selection
from ftrjax.io.books.terms import StatedTerm, Terms
from ftrjax.io.names import counted, listing, quoted
from ftrjax.io.tabular.columns import key
from ftrjax.io.tabular.headings import NamedTable
from ftrjax.rights.blocks import Blocks, count_hours, cut_into_blocks


class Overlap(NamedTuple):
    """The holdings that share hours with an auction."""

    held: Terms
    on_sale: list[StatedTerm]  # the auction's terms, with what only the holdings say filled in
    blocks: Blocks  # of the auction's hours


def choose_bids(table: NamedTable, selection: Selection) -> Terms:
    """The bids that the options choose. None that is left out may compete with them."""
    book = selection.terms(table)
    chosen = selection.period.chosen(book) & selection.time_of_use.chosen(book)
    if not chosen.any():
        raise InputError(f"{table.name}: no row is of both that --period and that --time-of-use.")
    kept = book.select(chosen)
    auctions = {key(term.auction) for term in kept.distinct}
    if len(auctions) > 1:
        _refuse_several_auctions(kept)

    covers = cut_into_blocks(book.distinct, selection.operator).covers
    is_same_auction = np.array([key(term.auction) in auctions for term in book.distinct])
    shares_hours = covers @ covers[chosen].any(axis=0)
    _refuse_rivals(book, ~chosen & is_same_auction & shares_hours)
    _refuse_empty(book, chosen & ~covers.any(axis=1))
    if np.isnan(count_hours(kept.distinct, selection.market.likely)).any():
        _refuse_hours_that_cannot_be_weighed(kept, selection)
    _warn_of_left_out(book, chosen, kept.distinct, selection)
    return kept


def choose_holdings(
    table: NamedTable, on_sale: Sequence[StatedTerm], selection: Selection
) -> Overlap:
    """The holdings that overlap a book. What the book leaves unsaid of its hours, they fill in."""
    held = selection.terms(table)
    on_sale = list(on_sale)
    for option in selection.options:
        if not option.is_stated(on_sale):
            meant = option.meant(held)
            on_sale = [option.with_part(term, meant) for term in on_sale]
    return holdings_within(table, on_sale, selection)


def holdings_within(table: NamedTable, on_sale: list[StatedTerm], selection: Selection) -> Overlap:
    """The holdings that share any hour with the terms `on_sale`."""
    held = selection.terms(table)
    for option in selection.options:
        held = _made_comparable(held, on_sale, option)

    count = len(on_sale)
    covers = cut_into_blocks([*on_sale, *held.distinct], selection.operator).covers
    overlaps = covers[count:] @ covers[:count].any(axis=0)
    _warn_of_left_out(held, overlaps, on_sale, selection)
    held = held.select(overlaps)

    blocks = cut_into_blocks([*on_sale, *held.distinct], selection.operator)
    is_on_sale = blocks.covers[:count].any(axis=0)
    return Overlap(held=held, on_sale=on_sale, blocks=blocks.select(np.asarray(is_on_sale)))


def _made_comparable(held: Terms, on_sale: list[StatedTerm], option: HourOption) -> Terms:
    """Holdings count in full where their hours go by other names than the auction's."""
    if all(map(option.is_understood, (*on_sale, *held.distinct))):
        return held
    sold_names = {option.name(term) for term in on_sale}
    held_names = {option.name(term) for term in held.distinct}
    share_a_name = set(map(key, sold_names)) & set(map(key, held_names))
    if share_a_name or "" in sold_names or "" in held_names:
        return held
    sold = quoted(min(sold_names))
    if len(held_names) > 1:
        option.refuse(held, f"none of its {option.things} is known to be {sold}")
    warn(
        f"{held.table.name}: {quoted(min(held_names))} is taken to cover the hours of {sold}. "
        "If it does not, leave out --holdings."
    )
    return option.blanked(held)


def _warn_of_left_out(
    terms: Terms, kept: np.ndarray, meant: Sequence[StatedTerm], selection: Selection
) -> None:
    count = int(np.sum(~kept[terms.index]))
    if not count:
        return
    others = [term for term, keep in zip(terms.distinct, kept, strict=True) if not keep]
    message = (
        f"{terms.table.name}: {count:,} of {counted(len(terms.index), 'row')} left out, for "
        f"other hours: {listing(dict.fromkeys(term.name for term in others), 6)}."
    )
    doubtful = []
    for option in selection.options:
        meant_names = {key(option.name(term)) for term in meant}
        if any(key(option.name(term)) not in meant_names for term in others):
            unknown = [term for term in (*meant, *others) if not option.is_understood(term)]
            doubtful += [quoted(option.name(term)) for term in unknown]
    if doubtful:
        message += (
            f" The hours of {listing(dict.fromkeys(doubtful))} are unknown, and taken to overlap "
            "no others. If they do, give each row a StartDate, an EndDate and one of the market's "
            "classes."
        )
    warn(message)


def _refuse_rivals(book: Terms, is_rival: np.ndarray) -> None:
    if not is_rival.any():
        return
    first = int(is_rival.argmax())
    count = int(is_rival[book.index].sum())
    raise InputError(
        f"{book.table.where(book.first_row(first))}: this bid for"
        f" {quoted(book.distinct[first].name or 'all hours')} competes for the hours chosen, and"
        f" {counted(count, 'such bid')} cannot be left out. Clear the whole book, with a StartDate"
        " and an EndDate in each row and without --period and --time-of-use."
    )


def _refuse_empty(book: Terms, is_empty: np.ndarray) -> None:
    if not is_empty.any():
        return
    first = int(is_empty.argmax())
    raise InputError(
        f"{book.table.where(book.first_row(first))}: {quoted(book.distinct[first].name)} "
        "has no hours. Correct the dates or the class."
    )


def _refuse_hours_that_cannot_be_weighed(book: Terms, selection: Selection) -> None:
    """Without their counts, the hours of all the bids must be the same."""
    if all(term.period.is_dated for term in book.distinct):
        lacking = "--market"
    else:
        lacking = "a StartDate and an EndDate in each row"
    for option in selection.options:
        option.refuse_mixed(book, f" To clear them together by their hours, give {lacking}.")


def _refuse_several_auctions(book: Terms) -> NoReturn:
    table = book.table
    names = listing(dict.fromkeys(quoted(term.auction) for term in book.distinct))
    message = f"{table.name}: it mixes auctions: {names}. Choose one by its name with --period."
    if "StartDate" in table.named:
        as_one = table.options.how_to_ignore(table.heading("auction"), table.headings)
        message += f" To clear them as one, {as_one}."
    raise InputError(message)
