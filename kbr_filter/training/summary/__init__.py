"""What training found out, for the user."""
