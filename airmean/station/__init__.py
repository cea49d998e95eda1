"""What runs beside a radio: a node's connection, its radio and its rule."""
