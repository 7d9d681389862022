cmake_minimum_required(VERSION 3.20)
project(tf2_msgs)

set(INTERFACE_FILE msg/TFMessage.msg)
include(../interface.cmake)
