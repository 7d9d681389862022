"""The compiler, and the maths that every compiled loop shares. Nothing here checks arguments."""
