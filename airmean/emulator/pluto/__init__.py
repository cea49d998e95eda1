"""Virtual Plutos: the software air behind the protocol that a real one speaks."""
