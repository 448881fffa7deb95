"""Spread a run over a Dask cluster. Needs the `dask` extra.

To use other machines, give `Client` their scheduler's address in place of the local cluster.
"""

from distributed import Client, LocalCluster

import ftrjax

if __name__ == "__main__":  # worker processes import this file too
    local = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with local, Client(local) as client:
        results = ftrjax.solve(
            "eight-bus", scenarios=5000, client=client, out="cluster-run", resume=True
        )
    print(results.prices.groupby(["path", "state"]).price.mean().unstack().round(2))
