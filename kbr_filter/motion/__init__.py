"""How a state moves, with odometry or without."""
