"""A folder for each command. Its function reads the input, runs, and returns `Results`.

Each imports JAX only once its input is checked, so that a refusal does not wait for it.
"""
