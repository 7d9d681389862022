"""Error metrics and the report."""
