"""The name under which one test still imports the summary of `sensitivity`."""

from ftrjax.commands.sensitivity.summary import print_summary as print_sensitivity

__all__ = ["print_sensitivity"]
