"""How the built-in rules plan for themselves: from the links and the rounds, never the values."""
