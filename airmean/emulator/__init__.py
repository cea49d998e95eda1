"""Stand-ins for radios and the room around them. Nothing here transmits."""
