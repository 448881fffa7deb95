"""The report's page: its records, its markup, and the parts that several commands share."""
