find_package(ament_cmake REQUIRED)
find_package(rosidl_default_generators REQUIRED)
find_package(geometry_msgs REQUIRED)
find_package(service_msgs QUIET)

# The PyPI packages name Python's include folders on the machine that built them.
foreach(package builtin_interfaces geometry_msgs nav_msgs service_msgs std_msgs)
  set(target ${package}::${package}__rosidl_generator_py)
  if(TARGET ${target})
    set_target_properties(${target} PROPERTIES INTERFACE_INCLUDE_DIRECTORIES "")
  endif()
endforeach()

rosidl_generate_interfaces(${PROJECT_NAME} ${INTERFACE_FILES} geometry_msgs)
ament_package()
