"""Each kind of sensor's stream in the aligner."""

from kbr_filter.base.functions import Features
from kbr_filter.data.layout import COMMAND_KIND, Sensor
from kbr_filter.sensors.alignment.commands import CommandStream
from kbr_filter.sensors.alignment.streams import Stream
from kbr_filter.sensors.alignment.sweeps import Placing
from kbr_filter.sensors.camera.streams import FrameStream
from kbr_filter.sensors.cloud.decoder import PointDecoder
from kbr_filter.sensors.cloud.streams import PointStream
from kbr_filter.sensors.direct.streams import DirectStream
from kbr_filter.sensors.lidar.clouds import CloudDecoder
from kbr_filter.sensors.lidar.scans import AnyScanDecoder, ScanDecoder
from kbr_filter.sensors.lidar.streams import CloudStream, ScanStream
from kbr_filter.sensors.source import Feed


def stream_for(feed: Feed, sensor: Sensor, features: Features | None, placing: Placing) -> Stream:
    if sensor.kind == COMMAND_KIND:
        return CommandStream(feed)
    if sensor.roles:
        return DirectStream(feed, sensor, placing)
    if isinstance(feed.decoder, ScanDecoder | AnyScanDecoder) and "angle_min" in sensor.geometry:
        return ScanStream(feed, sensor, placing)
    if isinstance(feed.decoder, PointDecoder):
        return PointStream(feed, sensor, placing)
    if not {"pose", "lens"} & sensor.geometry.keys():
        return Stream(feed, features, placing.frame)
    if isinstance(feed.decoder, CloudDecoder):
        return CloudStream(feed, placing.frame, placing.mounts, sensor)
    return FrameStream(feed, features, sensor, placing)
