"""The paper alone, free of files, sockets and clocks: a round, a rule, a plan, a network."""
