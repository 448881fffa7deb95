"""Reading any table as people and spreadsheets write it."""
