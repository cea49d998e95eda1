"""What runs the rounds. It keeps nodes in step, and never carries a value between them."""
