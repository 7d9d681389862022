"""What drives show without any truth: where the filter was lost, and what no longer fits."""
