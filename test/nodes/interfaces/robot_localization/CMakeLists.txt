cmake_minimum_required(VERSION 3.20)
project(robot_localization)

set(INTERFACE_FILES msg/GeoPoint.msg srv/FromLL.srv srv/ToLL.srv DEPENDENCIES geometry_msgs)
include(../interface.cmake)
