"""Fitting, tuning, calibration and the model file."""
