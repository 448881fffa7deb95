"""The tests of success that several commands share. Each reads the record of a run."""

from ftrjax.io.run_record import Run


def solved_without_failure(counts: dict[str, int]) -> bool:
    """The usual test of success, from the counts of scenarios by status.

    An infeasible scenario is an answer and no failure, as long as another one was solved.
    """
    return counts["ok"] > 0 and not counts["not_converged"]


def scenarios_succeeded(run: Run) -> bool:
    """That test for a run whose summary has the counts under `scenarios`."""
    return solved_without_failure(run["summary"]["scenarios"])


def auctions_succeeded(run: Run) -> bool:
    """That test for a run that may pool its scenarios, whose one auction must be solved too."""
    if not scenarios_succeeded(run):
        return False
    return not run.get("pooled") or run["summary"]["market"]["auctions"] > 0
