"""A sweep's grid, its folder and its table."""
