"""The compiled simulator: the channels, and the fast path of the rule ``mean``."""
