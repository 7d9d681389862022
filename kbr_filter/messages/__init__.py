"""The values in ROS messages, and the SPECs that name them."""
