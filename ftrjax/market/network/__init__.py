"""The auction that sells all paths against one feasibility test of the grid."""
