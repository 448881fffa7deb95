"""Which lines the dispatch of a run found congested, and what to say if it found none."""

from ftrjax.io.run_record import Run
from ftrjax.reporting.formats import number
from ftrjax.reporting.text.security import security_of


def binding_lines(run: Run) -> list[int]:
    """The indices of the lines that ever bind, with the highest mean shadow price first."""
    means = run["summary"]["dispatch"]
    lines = [line for line, share in enumerate(means["binding"]) if share]
    return sorted(lines, key=lambda line: means["shadow_price"][line], reverse=True)


def is_congested(run: Run) -> bool:
    """Whether any line or interface ever binds."""
    security = security_of(run["summary"])
    return bool(binding_lines(run) if security is None else security["limits"])


def explain_no_congestion(run: Run) -> str:
    """What it means that no line binds, and what to try."""
    return (
        "No congestion: no line limit binds in any solved scenario, so prices do not differ "
        f"across the grid and every right is worth nothing. {_advice(run)}"
    )


def _advice(run: Run) -> str:
    flows = run["summary"]["dispatch"]["flow"]
    ratings = run["grid"]["rating"]
    rated_lines = [line for line, rating in enumerate(ratings) if rating]
    if not rated_lines:
        return "No line of the case has a rating. Set RATE_A on the lines that limit transfers."
    most_loaded = max(rated_lines, key=lambda line: abs(flows[line]) / ratings[line])
    return (
        "Try heavier or more varied loads (--loads FILE, or --scenarios N with a larger sigma in "
        "the study file), lower ratings (RATE_A), or a stressed case such as "
        f"pglib:case118_ieee__api. The most loaded line is {most_loaded + 1}, at "
        f"{number(abs(flows[most_loaded]))} of {number(ratings[most_loaded])} MW."
    )
