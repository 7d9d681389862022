"""Simulated systems and sensors."""
