# What localization.launch.xml changes for nav2. Its params_file is read after this, and wins.
/**:
  ros__parameters:
    # As amcl's, since the costmaps ask for the pose at the present time.
    transform_tolerance: 1.0
