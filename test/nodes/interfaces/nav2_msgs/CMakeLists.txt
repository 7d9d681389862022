cmake_minimum_required(VERSION 3.20)
project(nav2_msgs)

find_package(nav_msgs REQUIRED)
set(INTERFACE_FILES srv/LoadMap.srv srv/SetInitialPose.srv DEPENDENCIES nav_msgs)
include(../interface.cmake)
