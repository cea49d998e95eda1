"""Channels, layouts and the Monte Carlo engine."""
