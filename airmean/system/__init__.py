"""What differs between operating systems: signals, cores and child processes."""
