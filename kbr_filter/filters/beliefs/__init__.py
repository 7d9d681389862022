"""The ways to hold a distribution, whatever the sensor: samples, particles and Gaussians."""
