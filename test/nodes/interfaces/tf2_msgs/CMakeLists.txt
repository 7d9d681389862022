cmake_minimum_required(VERSION 3.20)
project(tf2_msgs)

set(INTERFACE_FILES msg/TFMessage.msg DEPENDENCIES)
include(../interface.cmake)
