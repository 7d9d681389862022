"""What nav2's parameter file says to amcl and to the map server, as this node's settings."""

from typing import Any

from kbr_filter.base.files import read_yaml
from kbr_filter.nodes.filter.settings import Settings

FROM_AMCL = {
    "scan_topic": "scan_topic",
    "base_frame_id": "base_link_frame",
    "odom_frame_id": "odom_frame",
    "global_frame_id": "map_frame",
    "tf_broadcast": "publish_tf",
}
FROM_SERVER = {"map_topic": "topic_name", "grid_frame": "frame_id", "map_frame": "frame_id"}
# The launch file's arguments, which a parameter file does not overrule.
LAUNCHED = ("model", "map", "nav2_file", "autostart", "nav2", "publish_map")


def _section(tree: Any, node: str, namespace: list[str]) -> dict[str, Any]:
    """A node's parameters, whether the file puts them under its namespace or not."""
    found: dict[str, Any] = {}
    for key, value in tree.items() if isinstance(tree, dict) else ():
        *above, last = str(key).strip("/").split("/")
        if isinstance(value, dict) and set(above) <= {*namespace, "*", "**"}:
            if last == node and isinstance(own := value.get("ros__parameters"), dict):
                found |= own
            elif last in (*namespace, "*", "**"):
                found |= _section(value, node, namespace)
    return found


def own_section(path: str, node: str, namespace: str) -> dict[str, Any]:
    """nav2 puts its file under the namespace. ROS alone would ignore a bare name there."""
    found = _section(read_yaml(path, repeats=True), node, namespace.strip("/").split("/"))
    return {name: value for name, value in found.items() if name not in LAUNCHED}


def _initial_state(amcl: dict[str, Any]) -> list[Any]:
    pose = amcl.get("initial_pose")
    if isinstance(pose, list):
        pose = dict(zip(("x", "y", "z", "yaw"), pose, strict=False))
    pose = pose if isinstance(pose, dict) else {}
    return [pose.get(name, amcl.get(f"initial_pose.{name}", 0.0)) for name in ("x", "y", "yaw")]


def with_nav2_file(settings: Settings, namespace: str) -> Settings:
    """nav2's word holds for each setting that is still at its default; amcl's without a model."""
    if not settings.nav2_file:
        return settings
    tree, names = read_yaml(settings.nav2_file, repeats=True), namespace.strip("/").split("/")
    amcl, server = (_section(tree, node, names) for node in ("amcl", "map_server"))
    values = {ours: server[theirs] for ours, theirs in FROM_SERVER.items() if theirs in server}
    if not settings.model:
        values |= {ours: amcl[theirs] for theirs, ours in FROM_AMCL.items() if theirs in amcl}
        values["map"] = server.get("yaml_filename") or ""
        if amcl.get("set_initial_pose"):
            values["initial_state"] = _initial_state(amcl)
    unset = [name for name in values if getattr(settings, name) == getattr(Settings(), name)]
    return settings.updated({name: values[name] for name in unset})
