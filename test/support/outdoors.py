"""Bags of a made-up vehicle, with the faults that real sensors have."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from kbr_filter import Run, evaluate, read_log
from kbr_filter.geometry import se3
from kbr_filter.geometry.geodesy import Georeference
from kbr_filter.geometry.se3 import IDENTITY
from kbr_filter.logs.bags.writer import build_header, build_message, pose_fields, write_bag
from kbr_filter.simulation.vehicles import RATE

DATUM = 48.137, 11.575, 560.0
START_NS = 1_700_000_000 * 10**9
POSE = "/truth:x,y,z,qx,qy,qz,qw"
ASKEW = 0.3, -0.2, 0.1, *Rotation.from_euler("xyz", [1.5, 0.1, 0.8]).as_quat()


@dataclass(frozen=True)
class Rig:
    """Rates are a second. `silent` are a topic's outages, in seconds."""

    topics: tuple = ("/fix", "/imu")
    imu_rate: int = 100
    rate: int = 5
    imu_mount: tuple = ASKEW
    antenna: tuple = (-0.8, 0.3, 1.0, *IDENTITY[3:])
    log_mount: tuple = (0.5, 0.0, -0.3, *Rotation.from_euler("xz", [np.pi, 0.8]).as_quat())
    untold: tuple = ()
    sigma: float = 0.03
    stated: float | None = None
    delay: float = 0.0
    transit: float = 0.0
    outliers: float = 0.0
    silent: tuple = ()
    force_unit: float = 1.0
    wheel_scale: float = 1.0
    world: tuple = IDENTITY

    def but(self, **changes):
        return replace(self, **changes)


def vector(values):
    return dict(zip("xyz", map(float, values), strict=True))


def _twist(values):
    return {"linear": vector(values[:3]), "angular": vector(values[3:])}


def _streams(trip, rig, generator):
    """By topic: its rate, frame, type, and the fields of a row's message."""
    count, where = len(trip.t), Georeference.at(DATUM)
    imu = trip.imu(rig.imu_mount) + np.array([0.05, -0.08, 0.1, 0.002, -0.001, 0.003])
    imu += generator.normal(size=(count, 6)) * np.repeat([0.005, 3e-4], 3) * rig.imu_rate**0.5
    places = trip.at(rig.antenna).poses[:, :3] + generator.normal(0, rig.sigma, (count, 3))
    places += generator.normal(0, 30, (count, 3)) * (generator.random((count, 1)) < rig.outliers)
    logged = trip.at(rig.log_mount).twists * [1.03, 1.03, 1.03, 0, 0, 0]
    logged[:, :3] += generator.normal(0, 0.02, (count, 3))
    twists, truth = trip.twists, se3.compose(np.array(rig.world), trip.poses)
    yaws = np.cumsum(twists[:, 5] * 1.02) / RATE
    wheels = np.cumsum(rig.wheel_scale * twists[:, 0] * np.exp(1j * yaws)) / RATE
    wheels = se3.from_planar(np.column_stack([wheels.real, wheels.imag, yaws]))
    seen = se3.plus(trip.poses, generator.normal(size=(count, 6)) * np.repeat([rig.sigma, 0.01], 3))
    depths = 1e5 - 1e4 * (trip.poses[:, 2] + generator.normal(0, 0.02, count))

    def fix(row):
        latitude, longitude, altitude = where.to_geodetic(places[row])
        stated = np.eye(3) * (rig.sigma if rig.stated is None else rig.stated) ** 2
        fields = {"latitude": latitude, "longitude": longitude, "altitude": altitude}
        return fields | {
            "position_covariance": stated,
            "position_covariance_type": 2 * stated.any(),
        }

    def inertial(row):
        forces, rates = vector(imu[row, :3] / rig.force_unit), vector(imu[row, 3:])
        return {"linear_acceleration": forces, "angular_velocity": rates}

    def odometry(row):
        return {"child_frame_id": "base_link", "pose": {"pose": pose_fields(wheels[row])}}

    return {
        "/truth": (
            20,
            "map",
            "geometry_msgs/msg/PoseStamped",
            lambda row: {"pose": pose_fields(truth[row])},
        ),
        "/fix": (rig.rate, "antenna", "sensor_msgs/msg/NavSatFix", fix),
        "/point": (
            rig.rate,
            "map",
            "geometry_msgs/msg/PointStamped",
            lambda row: {"point": vector(places[row])},
        ),
        "/pose": (
            rig.rate,
            "map",
            "geometry_msgs/msg/PoseStamped",
            lambda row: {"pose": pose_fields(seen[row])},
        ),
        "/dvl": (
            10,
            "log",
            "geometry_msgs/msg/TwistStamped",
            lambda row: {"twist": _twist(logged[row])},
        ),
        "/pressure": (
            8,
            "",
            "sensor_msgs/msg/FluidPressure",
            lambda row: {"fluid_pressure": depths[row]},
        ),
        "/imu": (rig.imu_rate, "imu", "sensor_msgs/msg/Imu", inertial),
        "/odom": (20, "odom", "nav_msgs/msg/Odometry", odometry),
    }


def _tf(rig):
    mounts = {"imu": rig.imu_mount, "antenna": rig.antenna, "log": rig.log_mount}
    links = [
        {
            "header": build_header(START_NS, "base_link"),
            "child_frame_id": name,
            "transform": dict(
                zip(("translation", "rotation"), pose_fields(pose).values(), strict=True)
            ),
        }
        for name, pose in mounts.items()
        if name not in rig.untold
    ]
    return build_message("tf2_msgs/msg/TFMessage", transforms=links)


def messages(trip, rig, seed=0):
    """Each receive time, topic and message, in order."""
    streams, found = _streams(trip, rig, np.random.default_rng(seed)), []
    for topic in ("/truth", *rig.topics):
        rate, frame, kind, fields = streams[topic]
        is_observed = topic in ("/fix", "/point", "/pose")
        for row in range(0, len(trip.t), RATE // rate):
            if not any(
                name == topic and start <= trip.t[row] < end for name, start, end in rig.silent
            ):
                stamp_ns = START_NS + round((trip.t[row] + rig.delay * is_observed) * 1e9)
                message = build_message(kind, header=build_header(stamp_ns, frame), **fields(row))
                found.append((stamp_ns + round(rig.transit * is_observed * 1e9), topic, message))
    return [(START_NS, "/tf_static", _tf(rig)), *sorted(found, key=lambda each: each[0])]


def write_trip(path, trip, rig, seed=0):
    with write_bag(path) as bag:
        for receive_ns, topic, message in messages(trip, rig, seed):
            bag.write(topic, message, receive_ns)
    return path


def with_truth(path, model, trip, rig):
    """The bag's steps, which begin with the trip."""
    steps = list(read_log(path, model))
    t = np.array([step.t for step in steps])
    rows = np.round((t + rig.delay) * RATE).astype(int).clip(0, len(trip.t) - 1)
    poses = se3.compose(np.array(rig.world), trip.poses[rows])
    columns = dict(zip(("x", "y", "z", "qx", "qy", "qz", "qw"), poses.T, strict=True))
    columns["yaw"] = se3.to_planar(poses)[:, 2]
    states = np.column_stack([columns[name] for name in model.layout.space.names])
    motion = None if steps[0].motion is None else [step.motion for step in steps]
    return Run(states, [step.observation for step in steps], t=t, motion=motion)


def judged(model, run, after=15.0, kind="kbr", **options):
    """The scores from that many seconds on."""
    evaluation = evaluate(model, run, filters=kind, jobs=1, **options)
    (track,) = evaluation.tracks[kind]
    first = np.searchsorted(track.t, after)
    names = "t", "truth", "means", "covariances", "status", "step_us"
    track = track._replace(**{name: getattr(track, name)[first:] for name in names})
    return replace(evaluation, tracks={kind: [track]}).scores[kind]
