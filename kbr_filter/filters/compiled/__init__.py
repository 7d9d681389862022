"""The inner loops of a step, compiled by numba. Nothing here checks its arguments."""
