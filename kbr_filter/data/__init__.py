"""What passes between the packages: layouts, measurements, runs and maps."""
