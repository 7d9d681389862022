"""Playing a log to live nodes."""
