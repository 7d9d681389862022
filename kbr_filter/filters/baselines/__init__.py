"""The EKF and the UKF."""
