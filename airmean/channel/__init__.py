"""What a node hears in simulation: each channel as one class, and the rooms."""
