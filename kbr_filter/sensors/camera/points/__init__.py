"""Points in the world that a camera saw, and its pose among them."""
