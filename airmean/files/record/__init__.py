"""The run record: one SQLite file that is the truth about a run at every moment."""
