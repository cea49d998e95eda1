"""Figures fit for a paper: two columns wide, colour-blind safe, and cheap to draw."""
