"""Summaries for the terminal: a module for each command, and what they share."""
