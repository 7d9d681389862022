"""The model that a node's settings name: a file, a map, or a file's scanners in another map."""

import re

from kbr_filter.base.errors import KbrError
from kbr_filter.data.maps import SavedCloud
from kbr_filter.geometry.geodesy import checked_datum
from kbr_filter.logs.maps.sources import read_any_map
from kbr_filter.messages.specs import Selection, absolute, split_spec
from kbr_filter.model.config import Config, load_config
from kbr_filter.model.from_datum import datum_model
from kbr_filter.model.model import Model
from kbr_filter.nodes.filter.settings import Settings

IN_PACKAGE = re.compile(r"(?:package://|\$\(find-pkg-share )(\w+)\)?/(.*)")


def map_path(url: str) -> str:
    """A path may also be a file:// or package:// URL, or begin with $(find-pkg-share NAME)."""
    if not (found := IN_PACKAGE.fullmatch(url)):
        return url.removeprefix("file://")
    from ament_index_python.packages import get_package_share_directory

    try:
        return f"{get_package_share_directory(found[1])}/{found[2]}"
    except (KeyError, OSError, ValueError) as error:
        raise KbrError(f"{url}: the package {found[1]} is not installed") from error


def absolute_topics(settings: Settings) -> set[str]:
    """Those that the user names with a slash in front, which ROS keeps out of a namespace."""
    topics = settings.scan_topic, settings.odom_topic, settings.fix_topic, settings.imu_topic
    named = [] if settings.model else split_spec(",".join(topics))
    return {absolute(topic) for topic in named if topic.startswith("/")}


def load(settings: Settings) -> tuple[Model, Config]:
    return _model(settings), load_config(settings.config) if settings.config else Config()


def _model(settings: Settings) -> Model:
    if not settings.map:
        if settings.fix_topic and not settings.model:
            motion = ",".join(
                filter(
                    None, [settings.odom_topic, settings.imu_topic and f"imu={settings.imu_topic}"]
                )
            )
            selection = Selection("", split_spec(settings.fix_topic), motion)
            return datum_model(checked_datum(settings.datum or (0, 0)), selection, Config())
        if not settings.model:
            raise KbrError(
                "the parameter model is not set, nor is map; add --ros-args -p model:=FILE.npz "
                "or -p map:=FILE.yaml"
            )
        return Model.load(settings.model)
    from kbr_filter.model.from_map import in_another_map, unrecorded_model

    saved = read_any_map(map_path(settings.map))
    if settings.model:
        return in_another_map(Model.load(settings.model), saved)
    scans = split_spec(
        settings.scan_topic or ("points" if isinstance(saved, SavedCloud) else "scan")
    )
    return unrecorded_model(saved, Selection("", scans, settings.odom_topic), Config())
