"""Input and output only: what users give, and what they keep."""
