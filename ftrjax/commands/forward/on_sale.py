"""What a forward auction sells, and the rights that were sold before it.

Each path gives an obligation and maybe an option, in each class of the term.
Shapes: K rights on sale, R rights held, N players, A blocks of hours.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ftrjax.commands.forward.reading import ForwardInput
from ftrjax.io.players import places_among_players
from ftrjax.io.studies import PathInput
from ftrjax.rights.blocks import Blocks, cut_into_blocks
from ftrjax.rights.products import every_product, mw_to_sell
from ftrjax.rights.table import RightsTable, obligations, on_shared_points
from ftrjax.rights.terms import Term
from ftrjax.risk.types import Paths
from ftrjax.scenarios.build import path_weights


class OnSale(NamedTuple):
    path_names: list[str]
    paths: Paths
    rights: RightsTable  # one MW of each
    share: np.ndarray  # [K] of the term's hours
    held: RightsTable  # on the same points; it may have no rows
    held_share: np.ndarray  # [R]
    held_mw: np.ndarray  # [N, R] each player's
    blocks: Blocks  # of the hours on sale

    @property
    def min_mw(self) -> np.ndarray:
        """[N, K] a player may sell what it holds."""
        return 0.0 - mw_to_sell(self.rights, self.held, self.held_mw, self.blocks)

    def held_payouts(self, payoff: np.ndarray) -> np.ndarray:
        """[N, S] what each player's earlier rights pay in $/h, from their `payoff` [R, S]."""
        return (self.held_mw * self.held_share) @ payoff


def put_on_sale(inputs: ForwardInput, listed: Sequence[PathInput], flow: np.ndarray) -> OnSale:
    """A line's path runs the way of its usual `flow`."""
    study = inputs.study
    term = inputs.term
    paths = path_weights(study.grid, list(listed), flow)
    rights = every_product(_named(inputs, listed, paths), study.forward.options, term)

    held = rights.take(np.zeros(0, int))
    held_share = np.zeros(0)
    holder = np.zeros(0, int)
    if inputs.holdings is not None:
        rights, held = on_shared_points([rights, inputs.holdings.rights])
        held_share = inputs.holdings.share
        holder_of_row, names = pd.factorize(held.frame.bidder)
        holder = places_among_players(names, study.players, held.name)[holder_of_row]
    held_mw = (holder == np.arange(len(study.players))[:, None]) * held.signed_mw

    if term is None:  # all the rights then cover the same hours
        held = replace(held, terms=rights.terms, term=np.zeros(len(held), int))
        blocks = Blocks(terms=[Term()], covers=np.ones((1, 1), bool), hours=np.ones(1), names=[""])
    else:
        blocks = cut_into_blocks([*rights.terms, *held.terms], term.calendar)
        blocks = blocks.select(blocks.covers[: len(rights.terms)].sum(axis=0) > 0)
    return OnSale(
        path_names=[path.name for path in listed],
        paths=paths,
        rights=rights,
        share=np.ones(len(rights)) if term is None else term.hours_of(rights) / term.hours,
        held=held,
        held_share=held_share,
        held_mw=held_mw,
        blocks=blocks,
    )


def _named(inputs: ForwardInput, listed: Sequence[PathInput], paths: Paths) -> RightsTable:
    """An obligation on each path. The ends of a line go by their buses' numbers."""
    numbers = inputs.study.bus_numbers
    rows = []
    for path, source, sink in zip(listed, paths.source, paths.sink, strict=True):
        ends = path.ends or (str(numbers[source.argmax()]), str(numbers[sink.argmax()]))
        rows.append((path.name, *ends))
    frame = pd.DataFrame(rows, columns=["path", "source", "sink"], dtype=object)
    return obligations(inputs.study.name, frame, np.vstack([paths.source, paths.sink]))
