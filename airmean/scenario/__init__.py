"""From an experiment's keys to the network, values and plans that every job starts from."""
