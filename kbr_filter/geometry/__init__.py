"""SE(2) and SE(3), which have the same operations, and states for compiled loops."""
