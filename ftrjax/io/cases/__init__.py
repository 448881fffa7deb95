"""Reading a grid: MATPOWER files and dictionaries, and pandapower networks."""
