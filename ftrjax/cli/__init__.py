"""The command line: arguments in, a summary out."""
