"""Messages of several topics to steps, on one clock."""
