"""Declaring the settings as ROS parameters."""

from dataclasses import Field, fields

from rcl_interfaces.msg import FloatingPointRange, ParameterDescriptor
from rclpy.exceptions import InvalidParameterValueException
from rclpy.node import Node

from kbr_filter.errors import KbrError
from kbr_filter.nodes.filter.settings import Settings


def declare_settings(node: Node) -> Settings:
    """Declare every setting on `node`, and return the values that it was started with."""
    values = {}
    for spec in fields(Settings):
        default = "" if spec.default == () else spec.default
        try:
            values[spec.name] = node.declare_parameter(spec.name, default, _describe(spec)).value
        except InvalidParameterValueException as error:
            raise KbrError(str(error)) from error
    return Settings().updated(values)


def _describe(spec: Field) -> ParameterDescriptor:
    # Settings checks the types, so that YAML's 1 is as good as 1.0.
    descriptor = ParameterDescriptor(
        description=spec.metadata["description"],
        read_only=spec.metadata.get("read_only", False),
        dynamic_typing=True,
    )
    if "range" in spec.metadata:
        low, high = spec.metadata["range"]
        descriptor.floating_point_range = [FloatingPointRange(from_value=low, to_value=high)]
    return descriptor
