"""Saved maps: read as nav2's map server reads them, and written as its saver does."""
