"""`ftrjax paper`."""

from ftrjax.cli import options

FIGURE_FILE = "figure2.png"


def paper(
    out: options.Out = None,
    format: options.Format = options.FormatName.parquet,
    force: options.Force = False,
    no_cache: options.NoCache = False,
) -> None:
    """Print the paper's tables beside ours, and check which of its results stand."""
    from ftrjax.analysis import paper as analysis
    from ftrjax.reporting.paper import plot_paper, print_paper
    from ftrjax.reporting.progress import progress_bar
    from ftrjax.reporting.terminal import say

    with progress_bar():
        results = analysis.paper(out=out, format=format.value, force=force)
    print_paper(results)
    if out is None:
        say(f"\nFor Figure 2, add --out DIR: it writes the tables and DIR/{FIGURE_FILE}.")
        return
    plot_paper(results).savefig(out / FIGURE_FILE, dpi=150)
    say(f"\nWrote {', '.join(results.tables)} to {out} as {format.value}, and {FIGURE_FILE}.")
