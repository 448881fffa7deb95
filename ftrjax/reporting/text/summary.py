"""The name under which some tests still import `print_results`."""

from ftrjax.cli.output import print_results as print_summary

__all__ = ["print_summary"]
