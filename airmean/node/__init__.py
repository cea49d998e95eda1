"""What runs beside a radio."""
