# The parameters of kbr_node, ekf_node and ukf_node, at their defaults. Copy this file, edit it,
# and give it to a launch file as params_file:=FILE. The launch argument sets `model`.
/**:
  ros__parameters:
    # A nav2 map or a saved cloud, in place of a model or of its walls.
    map: ""
    # With a map and no model: the scanners' topics (empty: scan), and the odometry's. While that
    # is silent, tf is the odometry.
    scan_topic: ""
    odom_topic: odom
    # With no model and no map: the satellite fixes, an IMU, and the origin as "LAT,LON,ALT"
    # (empty: the first fix). odom_topic then names the wheels, and may be empty.
    fix_topic: ""
    imu_topic: ""
    datum: ""
    # nav2's parameter file, from which such a node takes amcl's topic and frames.
    nav2_file: ""

    # The YAML file given to `kbr-filter train --config`, if it names dynamics or features.
    config: ""

    # false leaves the node unconfigured, for a lifecycle manager to start.
    autostart: true

    # The state to start from, such as "1.0, 2.0, 0.0". Empty: the filter finds it.
    initial_state: ""

    # map -> odom where there is odometry, else map -> base_link. One node only may do this.
    publish_tf: true

    # Seconds by which map -> odom is post-dated.
    transform_tolerance: 0.1

    # Seconds lost or blind after which tf is no longer sent. 0: with nav2 about 3, else never.
    transform_timeout: 0.0

    # Keeps the last pose over a restart. Empty: a file in ROS_HOME with nav2. none: no file.
    pose_file: ""

    # Also offer amcl's topics and services, and with them a laser model's map.
    nav2: false
    publish_map: true
    # Where that map is served, and in which frame. Empty: map_frame.
    map_topic: map
    grid_frame: ""

    # Empty names come from the training log and the odometry, else map, odom and base_link.
    map_frame: ""
    odom_frame: ""
    base_link_frame: ""

    # Skip sensor messages whose frame is not the one in the training log.
    check_frames: true

    # Say lost if the expected position error is larger than this. 0: the model's.
    tolerance: 0.0
    # Seconds without an observation before coasting. 0: five training periods, at least 1 s.
    sensor_timeout: 0.0

    # Seconds that a message may wait before the node skips to the newest.
    max_lag: 0.3
