"""Log readers and estimate writers."""
