"""A model after more drives: their states are found, and each kind of sensor learns from them."""
