"""The words for a right's type and side."""

from collections.abc import Mapping

from ftrjax.io.tabular.columns import key

IS_OPTION = {"obligation": False, "obl": False, "option": True, "opt": True}
IS_SELL = {
    **dict.fromkeys(("buy", "b", "bid", "purchase", "bought", "long", ""), False),
    **dict.fromkeys(("sell", "s", "offer", "sale", "sold", "short", "ask"), True),
    "SelfScheduled": False,  # PJM's, for an auction revenue right taken as an FTR
}


def meaning_in(meanings: Mapping[str, bool], word: str) -> bool | None:
    """None for a word that is not among them."""
    return next((meaning for known, meaning in meanings.items() if key(known) == key(word)), None)
