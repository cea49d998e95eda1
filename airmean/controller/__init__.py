"""The control plane: it keeps nodes in step, and never carries a value between them."""
