"""The sections of a RAW file after its transformers: which hold equipment that is left out?

Programs omit sections and their comments, so each is known by the shape of its records as well as
by its place.
"""

from collections.abc import Sequence

from ftrjax.io.cases.raw_records import Record

Section = Sequence[Record]

# Where each kind may stand among the sections, of which the first is that of the areas.
_TWO_TERMINAL_PLACES = slice(1, 2)
_VSC_PLACES = slice(2, 3)
_MULTI_TERMINAL_PLACES = slice(3, 6)
_FACTS_PLACES = slice(8, 12)


def equipment_left_out(sections: Sequence[Section], version: int) -> list[str]:
    """The kinds that would change flows."""
    found = {
        "two-terminal DC lines": any(sections[_TWO_TERMINAL_PLACES]),
        "VSC DC lines": any(map(_is_vsc, sections[_VSC_PLACES])),
        "multi-terminal DC lines": any(map(_is_multi_terminal, sections[_MULTI_TERMINAL_PLACES])),
        "FACTS devices": any(_is_facts(section, version) for section in sections[_FACTS_PLACES]),
    }
    return [kind for kind, is_there in found.items() if is_there]


def _is_vsc(section: Section) -> bool:
    """It starts with its name. A switched shunt, which may stand in its place, has a bus."""
    return bool(section) and not section[0].is_whole_number(0)


def _is_multi_terminal(section: Section) -> bool:
    """A line's first record counts its converters, buses and links, which then follow."""
    if not section or not all(map(section[0].is_whole_number, (1, 2, 3))):
        return False
    converters, buses, links = map(int, section[0].cells[1:4])
    return min(converters, buses) > 1 and len(section) > converters + buses + links


def _is_facts(section: Section, version: int) -> bool:
    """A device has two buses and a mode. From version 31 it starts with a name, unlike a shunt."""
    if not section or not all(map(section[0].is_whole_number, (1, 2, 3))):
        return False
    return version == 30 or not section[0].is_whole_number(0)
