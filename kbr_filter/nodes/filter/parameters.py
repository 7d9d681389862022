"""Declaring the settings as ROS parameters."""

from dataclasses import Field, fields
from typing import Any

from rcl_interfaces.msg import FloatingPointRange, ParameterDescriptor
from rclpy.exceptions import InvalidParameterValueException
from rclpy.node import Node

from kbr_filter.base.errors import KbrError
from kbr_filter.nodes.filter.nav2_file import own_section, with_nav2_file
from kbr_filter.nodes.filter.settings import Settings


def declare_settings(node: Node) -> Settings:
    """Declare every setting on `node`, and return the values that it was started with."""
    values: dict[str, Any] = {}
    section: dict[str, Any] = {}
    for spec in sorted(fields(Settings), key=lambda spec: spec.name != "nav2_file"):
        default = section.get(spec.name, "" if spec.default == () else spec.default)
        try:
            declared = node.declare_parameter(
                spec.name, default, _describe(spec), spec.name in section
            )
        except (InvalidParameterValueException, TypeError) as error:
            raise KbrError(f"parameter {spec.name}: {error}") from error
        values[spec.name] = declared.value
        if spec.name == "nav2_file" and (path := Settings().updated(values).nav2_file):
            section = own_section(path, node.get_name(), node.get_namespace())
    return with_nav2_file(Settings().updated(values), node.get_namespace())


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
