"""Training with an IMU, and with sensors that measure the state."""
