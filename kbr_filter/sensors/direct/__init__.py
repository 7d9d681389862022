"""Sensors that measure the state: a position, a pose or a velocity."""
