"""An experiment's keys, the stages of a run, and the results."""
