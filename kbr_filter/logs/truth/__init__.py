"""The true state of any kind of log, checked and put at the steps."""
