"""The filter of a plant: a system that commands drive, or whose readings depend on its past."""
