cmake_minimum_required(VERSION 3.20)
project(nav2_msgs)

set(INTERFACE_FILE srv/SetInitialPose.srv)
include(../interface.cmake)
