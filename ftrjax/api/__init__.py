"""A function for each command: read the input, build the model, run, and return `Results`.

Each imports JAX only once its input is checked, so that a refusal does not wait for it.
"""
