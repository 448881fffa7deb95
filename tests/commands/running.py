"""Running a command as a user would, and following the remedy that its error suggests."""

import re
import shlex
import tempfile
from typing import NamedTuple

from typer.testing import CliRunner

import ftrjax
from ftrjax.cli.main import app


class Ran(NamedTuple):
    status: int
    printed: str  # with its lines run together
    messages: str
    results: ftrjax.Results | None

    @property
    def summary(self):
        assert self.results is not None, self.messages
        return self.results.run["summary"]

    def remedies(self, option="--column"):
        """Each line's first suggestion of that option, as words for a command."""
        found = (re.search(rf"add ({option} (?:'[^']*'|\S*[^\s.]))", line) for line in self.lines)
        return " ".join(match[1] for match in found if match)

    @property
    def lines(self):
        return self.messages.splitlines()


def run(command):
    with tempfile.TemporaryDirectory() as out:
        words = [*shlex.split(command), "--out", out]
        done = CliRunner().invoke(app, words, catch_exceptions=False)
        results = None
        if done.exit_code == 0:
            stored = ftrjax.open_results(out)
            results = ftrjax.Results({name: stored[name] for name in stored}, stored.run)
    return Ran(done.exit_code, " ".join(done.stdout.split()), done.stderr, results)
