"""What `--motion` takes, in tables and in bags."""

import numpy as np
import pytest
from figure_of_eight import Lab, drive, header, range_messages, seven, truth_messages, write_table

from kbr_filter import Config, KbrError, KbrWarning, Run, evaluate, read_log, train
from kbr_filter.logs.bags.writer import build_message, pose_fields

RUN, QUICK = drive(), Config(effort=0)
POSE = {"state": "x,y,yaw", "angles": "yaw", "observation": "r*", "config": QUICK}


def table(folder, names, motion):
    columns = RUN.t, RUN.poses, RUN.ranges, motion
    return write_table(folder / "log.csv", f"t,x,y,yaw,r1,r2,r3,r4,{names}", *columns)


@pytest.mark.parametrize(
    ("spec", "kind", "order"),
    [
        ("a,b", "twist", [0, 1]),
        ("a,b,c", "planar", [0, 1, 2]),
        ("yaw=c,x=a,y=b", "planar", [0, 1, 2]),
        ("wz=a,vy=b", "wz,vy", [0, 1]),
        ("vx,vy,omega", "vx,vy,wz", [3, 4, 5]),
        ("vx,omega,gyro_z", "twist", [3, 6]),
        ("a,b,c,gyro_z", "planar,wz", [0, 1, 2, 6]),
        ("a,b,wz=c", "twist", [0, 2]),
    ],
)
def test_columns_get_their_roles_from_aliases_names_or_their_count(
    tmp_path, load, spec, kind, order
):
    values = np.tile(np.arange(7.0), (600, 1))
    layout, run = load(
        table(tmp_path, "a,b,c,vx,vy,omega,gyro_z", values), "x,y,yaw", "r*", motion=spec
    )
    assert (layout.motion, run.motion[0].tolist()) == (kind, order)


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ("speed=a,wz=b", "neither a body velocity"),
        ("vx=a,vx=b", "twice"),
        ("x=a,y=b", "pose is x, y, yaw"),
    ],
)
def test_wrong_roles_are_refused(tmp_path, load, spec, cause):
    with pytest.raises(KbrError, match=cause):
        load(table(tmp_path, "a,b,c", RUN.twists), "x,y,yaw", "r*", motion=spec)


def test_three_velocities_are_not_taken_for_a_pose(tmp_path):
    with pytest.raises(KbrError, match=r"move as velocities do.*vx=A,vy=B,wz=C"):
        train(table(tmp_path, "a,b,c", RUN.twists), motion="a,b,c", **POSE)
    with pytest.raises(KbrError, match="move as velocities"):
        train(Run(RUN.poses, RUN.ranges, t=RUN.t, motion=RUN.twists), state="x,y,yaw", angles="yaw")


@pytest.mark.parametrize(
    ("names", "cause"),
    [("acc_x,acc_y,acc_z", "an accelerometer's"), ("a,b,c", "are an odometry pose")],
)
def test_an_accelerometer_is_not_taken_for_a_pose(tmp_path, names, cause):
    speed, _, rate = RUN.twists.T
    felt = np.column_stack([np.gradient(speed, RUN.t), speed * rate, 9.81 + 0 * rate])
    with pytest.raises(KbrError, match=cause):
        train(
            table(tmp_path, names, np.random.default_rng(0).normal(felt, 0.05)),
            motion=names,
            **POSE,
        )


@pytest.mark.parametrize("motion", [RUN.poses, RUN.twists[:, ::2]], ids=["heading", "turn rate"])
def test_odometry_in_degrees_is_converted(tmp_path, motion):
    names, logged = ",".join("abc"[-motion.shape[1] :]), motion.copy()
    logged[:, -1] = np.degrees(logged[:, -1])
    with pytest.warns(KbrWarning, match="c is in degrees"):
        model = train(path := table(tmp_path, names, logged), motion=names, **POSE)
    np.testing.assert_allclose([step.motion for step in read_log(path, model)], motion, atol=1e-6)


def test_a_gyro_alone_steers_the_heading_and_leaves_the_position_to_its_velocity(tmp_path):
    config = Config(effort=0, method="local", local={"agility": 9, "temper": 1})
    model = train(
        table(tmp_path, "gyro", RUN.twists[:, 2]), motion="wz=gyro", **POSE | {"config": config}
    )
    later = drive(900, seed=1)
    run = Run(later.poses, later.ranges, t=later.t, motion=later.twists[:, 2])[600:]
    scores = evaluate(model, run, initial="truth", filters="kbr", jobs=1).scores["kbr"]
    assert scores["rmse"] < 0.08
    assert scores["rotation_rmse"] < 1


def test_exact_odometry_is_trusted_unless_it_is_the_state(tmp_path):
    def blind_spread(state):
        model = train(path, motion="a,b,c", **POSE | {"state": state, "angles": "yaw"})
        running = model.filter(initial=RUN.poses[0])
        return np.trace(
            [running.step(t, None, pose) for t, pose in zip(RUN.t, RUN.poses, strict=True)][
                99
            ].covariance
        )

    path = table(tmp_path, "a,b,c", RUN.poses)
    assert blind_spread("x,y,yaw") < blind_spread("x=a,y=b,yaw=c") / 2


@pytest.fixture(scope="module")
def bag(tmp_path_factory):
    messages = truth_messages(RUN) + range_messages(RUN)
    for t, pose in zip(RUN.t, RUN.poses, strict=True):
        twist = {"linear": {"x": 1.0, "y": 2.0 * (t > 59)}, "angular": {"z": 3.0}}
        fields = {"pose": {"pose": pose_fields(seven(pose))}, "twist": {"twist": twist}}
        gyro = {"angular_velocity": {"x": 4.0, "y": 5.0, "z": 6.0}}
        messages += [
            (t, "/odom", build_message("nav_msgs/msg/Odometry", header=header(t), **fields)),
            (
                t,
                "/twist",
                build_message("geometry_msgs/msg/TwistStamped", header=header(t), twist=twist),
            ),
            (t, "/imu", build_message("sensor_msgs/msg/Imu", header=header(t), **gyro)),
        ]
    return Lab().write(tmp_path_factory.mktemp("motion") / "bag", messages)


@pytest.mark.parametrize(
    ("spec", "kind", "last"),
    [
        ("/twist", "vx,vy,wz", [1, 2, 3]),
        ("/imu", "wx,wy,wz", [4, 5, 6]),
        ("/imu,/twist", "vx,vy,wx,wy,wz", [1, 2, 4, 5, 6]),
        ("/odom,/imu", "planar,wx,wy,wz", [*RUN.poses[-1], 4, 5, 6]),
        ("/odom:vx,vy,wz", "vx,vy,wz", [1, 2, 3]),
        (
            "/odom:twist.twist.linear.x,twist.twist.linear.y,twist.twist.angular.z",
            "vx,vy,wz",
            [1, 2, 3],
        ),
        ("vx=/twist:twist.linear.x,wz=/imu:angular_velocity.y", "twist", [1, 5]),
        ("/twist:vy=twist.linear.x", "vy", [1]),
    ],
)
def test_topics_give_body_velocities_alone_or_together(bag, load, spec, kind, last):
    layout, run = load(bag, "/truth", "/ranges", motion=spec)
    assert (layout.motion, run.motion[-1].tolist()) == (kind, pytest.approx(last))
