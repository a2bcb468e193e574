"""What the cells of a table mean, whether it came from a file or from Python."""
