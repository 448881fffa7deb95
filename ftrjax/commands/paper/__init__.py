"""The command `paper`."""
