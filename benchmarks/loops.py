"""How often 1,000 scenarios of `solve` make a GPU wait for the host, under each device's sizes.

    python -m benchmarks loops

Both run on the CPU, with a counter in every loop and branch that depends on the data.
"""

from collections import Counter

import jax
import numpy as np
import pandas as pd

from benchmarks.common import isolated
from ftrjax._jax.compiled import TUNINGS
from ftrjax._jax.sizes import CPU, Sizes
from ftrjax.io.studies import read_study
from ftrjax.scenarios.build import build_model
from ftrjax.scenarios.draws import ScenarioSource
from ftrjax.scenarios.pipeline import Pipeline
from ftrjax.scenarios.plan import Plan

RUNS = (("eight-bus", 32768), ("pglib:case118_ieee__api", 2048), ("pglib:case240_pserc", 256))
GPU_MEMORY = 16 * 2**30


def measure():
    rows = []
    for source, count in RUNS:
        row = {"grid": source.removeprefix("pglib:")}
        for name, sizes in (("CPU", CPU), ("GPU", Sizes.of_gpu(GPU_MEMORY))):
            found = isolated(_count, source, count, sizes)
            row |= {f"{what}, {name} sizes": value for what, value in found.items()}
        rows.append(row)
    table = pd.DataFrame(rows).set_index("grid")
    return table[sorted(table, reverse=True, key=lambda name: name.split(",")[0])].reset_index()


def _count(source, count, sizes):
    inputs, counts = read_study(source, scenarios=count), Counter()
    study = build_model(inputs).study.replace(sizes=sizes)
    while_loop, cond = jax.lax.while_loop, jax.lax.cond

    def counted(function, what):
        def call(*operands):
            jax.debug.callback(lambda: counts.update([what]))
            return function(*operands)

        return call

    jax.clear_caches()
    Sizes.current = lambda: sizes
    TUNINGS["loops"] = TUNINGS["solver"]  # a loop that is one kernel cannot call the counter
    jax.lax.while_loop = lambda going, step, at: while_loop(going, counted(step, "loop steps"), at)
    jax.lax.cond = lambda flag, yes, no, *operands: cond(
        flag, counted(yes, "branches"), counted(no, "branches"), *operands
    )
    pipeline, rows = Pipeline(study, Plan()), ScenarioSource.of(inputs).rows(0, count)
    pipeline.run_market(pipeline.run_forecast(rows)[1])
    jax.effects_barrier()
    each = {what: int(np.ceil(1000 * n / count)) for what, n in counts.items()}
    return {"scenarios at once": pipeline.chunk} | each
