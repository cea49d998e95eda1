"""What a process needs from its system: children, signals, streams and cores."""
