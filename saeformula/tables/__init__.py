"""Reading tables, matching labels and checking columns."""
