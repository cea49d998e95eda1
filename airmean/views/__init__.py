"""What people look at: figures, the terminal and the HTML report."""
