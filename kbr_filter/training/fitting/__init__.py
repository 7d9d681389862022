"""The parts of a filter, each fitted to pairs."""
