"""Radios on the software air that need no libiio."""
