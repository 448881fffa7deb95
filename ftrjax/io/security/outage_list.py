"""Named outages, as the reader of each format collects them."""

from collections.abc import Iterable


class OutageList:
    def __init__(self) -> None:
        self.lines: dict[str, list[int]] = {}  # by name, the indices of the lines that go out
        self.with_injections: dict[str, None] = {}  # the names that also change a unit or a load

    def add_lines(self, name: str, lines: Iterable[int]) -> None:
        for line in lines:
            self.lines.setdefault(name, []).append(line)

    def add_injection(self, name: str) -> None:
        self.with_injections[name] = None
