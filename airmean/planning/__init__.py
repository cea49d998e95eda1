"""Choosing powers and steps, and forecasting the error that they will reach."""
