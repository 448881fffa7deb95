"""The rights that `settle` would read, without a dispatch."""

import dataclasses

from ftrjax.commands.settle.reading import AwardOptions, read_on_grid
from ftrjax.io.tabular.headings import ColumnOptions


def read_awards(source, study, *, hours=None, period=None, time_of_use=None, market=None):
    """Each right's MW is its mean over the hours that are settled."""
    places = study.term.places | {"period": "--period", "market": "--market"}
    term = study.term._replace(period=period, market=market, places=places)
    options = AwardOptions(source, hours, time_of_use, ColumnOptions())
    settlement, _ = read_on_grid(dataclasses.replace(study, term=term), options)
    awards = settlement.accounts.awards
    return dataclasses.replace(awards.rights, mw=awards.rights.mw * awards.share)
