"""The compiled simulator. It is held, round by round, to ``airmean.sim.reference``."""
