"""The terminal, and the sentences and tables that the summaries of several commands share."""
