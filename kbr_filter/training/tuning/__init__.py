"""Picks each filter and its constants on held-out steps, and calibrates it."""
