"""The command `clear`."""
