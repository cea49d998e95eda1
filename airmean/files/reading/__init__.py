"""From a file as someone saved it to names and numbers: bytes, text, cells, columns."""
