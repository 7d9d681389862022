"""Messages and rows to vectors, aligned in time."""
