"""What users give and what they keep: tables, experiment files, results and records."""
