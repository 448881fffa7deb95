"""The start of a run of `solve` or `dispatch`: all that can refuse or end it before JAX loads."""

from ftrjax.io.limits import require_memory
from ftrjax.io.studies import StudyInput
from ftrjax.results.results import Results
from ftrjax.results.writer import Writer
from ftrjax.scenarios.plan import Plan
from ftrjax.scenarios.runner import Runner

# These give the rough size of one scenario's tables.
NUMBERS_FOR_AN_ELEMENT = 4  # For each bus, line and generator.
NUMBERS_FOR_A_POSITION = 3 * 13 + 8  # For each player and path: bids in three states, a forecast.
PATHS_CHOSEN = 5  # A study that lists no paths gets at most this many.
BYTES_FOR_A_NUMBER = 3 * 8  # A double is held three times while a DataFrame is made of it.


def run_or_resume(inputs: StudyInput, plan: Plan, runner: Runner, writer: Writer) -> Results:
    """Run the scenarios that the writer's folder does not hold yet, which may be none."""
    if plan.tables and not writer.folder:
        require_memory(
            inputs.scenario_count * _bytes_for_a_scenario(inputs, plan),
            f"The tables of {inputs.scenario_count:,} scenarios",
            "Pass out= to write them to a folder, or tables=False for the summary alone.",
        )
    with writer:
        if writer.finished:
            return writer.finished
        with runner:
            from ftrjax.commands.solve.run import model_for, run_study  # It imports JAX.

            model = model_for(inputs, plan)
            return run_study(inputs, model, plan, runner, writer)


def _bytes_for_a_scenario(inputs: StudyInput, plan: Plan) -> int:
    grid = inputs.grid
    elements = len(grid.load) + len(grid.line_from) + len(grid.unit_bus)
    numbers = NUMBERS_FOR_AN_ELEMENT * elements
    if plan.last_stage == "market":
        paths = len(inputs.paths) or PATHS_CHOSEN
        numbers += NUMBERS_FOR_A_POSITION * len(inputs.player_names) * paths
    return BYTES_FOR_A_NUMBER * numbers
