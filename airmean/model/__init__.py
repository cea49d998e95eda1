"""What the parts hand each other: an experiment, a sounding, a stage of a run, results."""
