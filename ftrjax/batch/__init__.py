"""Scenarios, chunks, devices, Dask and resuming."""
