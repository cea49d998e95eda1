"""Measuring the links before a run."""
