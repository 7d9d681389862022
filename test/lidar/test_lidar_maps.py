"""A laser robot that has a map of the simulated building, and no ground truth."""

import numpy as np
import pytest
from building import HALF_CIRCLE, WALLS, cast, composed, drawn, laser_run, saved_map, scans
from scan_bags import scanner, transform_message, write_tour
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation
from worlds import position_errors, replay, rms

from kbr_filter import Config, KbrError, KbrWarning, Model, Run, evaluate, read_log, train, update
from kbr_filter.cli.main import main
from kbr_filter.data.maps import OCCUPIED
from kbr_filter.logs.bags.bag import Bag
from kbr_filter.logs.bags.writer import pose_fields, write_bag
from kbr_filter.logs.maps.nav2 import read_map
from kbr_filter.sensors.lidar.drawn import drawn_walls
from kbr_filter.sensors.lidar.places import places_without_path

TOPICS = {"observation": "/scan", "motion": "/odom"}
STATED = Config(
    effort=0, scans={"ranges": {"angle_min": HALF_CIRCLE[0], "angle_increment": np.radians(1)}}
)


def mount_of(x, y, yaw, roll=0.0):
    return [x, y, 0.2, *Rotation.from_euler("xz", [roll, yaw]).as_quat()]


@pytest.fixture(scope="module")
def drive(tmp_path_factory):
    sensors, mounts = {"/scan": scanner("laser", HALF_CIRCLE)}, {"laser": mount_of(0, 0, 0)}
    return write_tour(tmp_path_factory.mktemp("maps") / "drive", 2, sensors, mounts)


def settled(model, bag, kind="kbr"):
    """The RMSE from the 10th scan on, and the statuses."""
    (track,) = evaluate(model, bag, state="/truth", filters=kind, jobs=1).tracks[kind]
    return rms(np.hypot(*(track.means - track.truth)[9:, :2].T)), set(track.status[9:])


@pytest.mark.parametrize(
    ("settings", "limit"),
    [
        ({}, 0.02),
        ({"origin": [-4.02, -8.02, 0.0]}, 0.03),
        ({"resolution": 0.01}, 0.02),
        ({"resolution": 0.2}, 0.12),
    ],
)
def test_a_map_alone_localises_and_is_exported_unchanged(tmp_path, drive, settings, limit):
    path, model = saved_map(tmp_path, **settings), tmp_path / "model.npz"
    assert main(["train", "--map", str(path), "--observation", "/scan", "-o", str(model)]) == 0
    error, statuses = settled(Model.load(model), drive)
    assert error < limit
    assert statuses == {"ok"}
    assert main(["map", str(model), "-o", str(tmp_path / "again.yaml")]) == 0
    given, again = (read_map(each).grid for each in (path, tmp_path / "again.yaml"))
    assert (given.cells == again.cells).all()
    assert given.origin == again.origin


@pytest.mark.parametrize("kind", ["ekf", "ukf"])
def test_the_baselines_use_the_map_too(tmp_path, drive, kind):
    model = train(map=saved_map(tmp_path), **TOPICS)
    assert settled(model, drive, kind)[0] < 0.02
    assert "cannot tell" in model.describe()


def test_only_the_face_of_a_thick_wall_counts(tmp_path, drive):
    image = drawn()
    image[image == 205] = 0
    assert settled(train(map=saved_map(tmp_path, image), **TOPICS), drive)[0] < 0.02


def test_walls_that_were_painted_in_do_no_harm(tmp_path, drive):
    painted = np.array([[(6, 3.2), (9.4, 3.2)], [(11, 0), (11, 2.2)], [(11, 2.2), (14, 3.5)]])
    image = drawn(walls=np.vstack([WALLS, painted, [[(0, 7.8), (5, 7.8)]]]), thickness=1)
    error, statuses = settled(train(map=saved_map(tmp_path, image), **TOPICS), drive)
    assert error < 0.03
    assert statuses == {"ok"}


def test_a_painted_wall_is_served_until_its_owner_asks_otherwise(tmp_path, drive):
    painted, middle = [[(6, 3.2), (9.4, 3.2)]], np.array([[7.5, 3.2]])
    model = train(map=saved_map(tmp_path, drawn(walls=np.vstack([WALLS, painted]))), **TOPICS)
    for _ in range(2):
        grid = (model := update(model, drive)).grid_map()
        assert grid.cells[grid.indices(middle)] == OCCUPIED
    model.save(path := str(tmp_path / "model.npz"))
    assert main(["update", path, str(drive), "--redraw", "-o", str(tmp_path / "new.npz")]) == 0
    grid = Model.load(tmp_path / "new.npz").grid_map()
    assert grid.cells[grid.indices(middle)] == 0


@pytest.mark.parametrize(
    "topics", [{"observation": "/fix"}, {"observation": "/scan", "motion": "/imu"}]
)
def test_without_a_log_a_topic_that_is_named_as_another_type_is_refused(tmp_path, topics):
    with pytest.raises(KbrError, match=r"is named as (NavSatFix|Imu); train with a recorded drive"):
        train(map=saved_map(tmp_path), **topics)


def test_odometry_of_another_frame_on_the_robot_is_moved_to_the_base(tmp_path, drive):
    mount = 0.6, -0.3, 2.0
    with Bag(drive) as source, write_bag(tmp_path / "tracked") as bag:
        bag.write("/tf_static", transform_message(0, "base_link", "t265", mount_of(*mount)), 10**12)
        for record, message in source.messages(source.types):
            if record.topic == "/odom":
                point, turn = message.pose.pose.position, message.pose.pose.orientation
                pose = composed([point.x, point.y, 2 * np.arctan2(turn.z, turn.w)], mount)
                moved = {"child_frame_id": "t265", "pose": {"pose": pose_fields(mount_of(*pose))}}
                message = bag.message(message.__msgtype__, header=message.header, **moved)
            bag.write(record.topic, message, record.receive_ns)
    model = train(map=saved_map(tmp_path), **TOPICS)
    plain, tracked = (
        [step.motion for step in read_log(log, model)] for log in (drive, tmp_path / "tracked")
    )
    np.testing.assert_allclose(tracked, plain, atol=1e-6)


def test_mounts_come_from_tf_and_beams_from_the_messages(tmp_path):
    wide, fine = np.radians(np.arange(-135, 135, 0.25)), np.radians(np.arange(50, -50, -2.0))
    sensors = {
        "/rear": scanner("rear", wide, (-0.3, 0.1, 3.0), upside_down=True),
        "/front": scanner("front", fine, (0.4, 0, 0)),
    }
    mounts = {"rear": mount_of(-0.3, 0.1, 3.0, np.pi), "front": mount_of(0.4, 0, 0)}
    bag = write_tour(tmp_path / "bag", 2, sensors, mounts, laps=0.3)
    for topics in (["/rear"], ["/rear", "/front"]):
        model = train(map=saved_map(tmp_path), observation=topics, motion="/odom")
        assert settled(model, bag)[0] < 0.02


def test_a_scanner_that_tf_lacks_is_named(tmp_path):
    bag = write_tour(tmp_path / "bag", 2, {"/scan": scanner("laser", HALF_CIRCLE)}, laps=0.1)
    model = train(map=saved_map(tmp_path), **TOPICS)
    with pytest.warns(KbrWarning, match="tf does not link 'laser' to base_link"):
        assert len(list(read_log(bag, model))) == 25
    with pytest.raises(KbrError, match="as in --state /truth"):
        evaluate(model, bag, jobs=1)


def test_a_drive_adds_what_the_map_lacks_and_teaches_a_radio(tmp_path):
    box = np.array([[(7, 7.9), (7, 8.5)], [(7, 7.9), (6, 7.9)], [(6, 7.9), (6, 8.5)]])

    def unlabelled(seed):
        run = laser_run(seed)
        radios = np.linalg.norm(run.states[:, None, :2] - [[0, 0], [14, 0], [7, 9]], axis=2)
        ranges = scans(run.states, walls=np.vstack([WALLS, box]))
        both = np.hstack([ranges, np.random.default_rng(seed).normal(radios, 0.05)])
        return Run(run.states * np.nan, both, t=run.t, motion=run.motion)

    names = [",".join(f"r{beam}" for beam in range(180)), "a,b,c"]
    config = Config(effort=0, scans={names[0]: STATED.scans["ranges"]})
    runs, path = [unlabelled(1), unlabelled(3)], saved_map(tmp_path)
    model = train(runs, map=path, observation=names, config=config)
    grid, given = model.grid_map(), read_map(path).grid
    walls = grid.points(*np.nonzero(grid.cells == OCCUPIED))
    assert np.hypot(*(walls - [6.5, 7.9]).T).min() < 0.06
    assert (
        grid.cells[grid.indices(given.points(*np.nonzero(given.cells == OCCUPIED)))] == 100
    ).all()
    blind = unlabelled(2)
    blind.observations[:, :180] = np.nan
    assert rms(position_errors(replay(model.filter(), blind), laser_run(2))[50:]) < 0.15
    assert "cannot tell" in " ".join(model.describe().split())


def test_a_table_needs_no_state_columns(tmp_path):
    run = laser_run(1, laps=0.5)
    header = ",".join(["t", *(f"range_{beam}" for beam in range(180))])
    rows = np.column_stack([run.t, run.observations])
    np.savetxt(log := tmp_path / "log.csv", rows, delimiter=",", header=header, comments="")
    model = train(log, map=saved_map(tmp_path), observation="range_*", config=Config(effort=0))
    estimates = replay(model.filter(), Run(run.states, run.observations, t=run.t))
    assert rms(position_errors(estimates, run)[9:]) < 0.03


def test_a_slam_bags_last_map_will_do(tmp_path, drive):
    grid = read_map(saved_map(tmp_path)).grid
    with Bag(drive) as source, write_bag(tmp_path / "slam") as bag:
        for record, message in source.messages(source.types):
            bag.write(record.topic, message, record.receive_ns)
        for late, cells in enumerate([grid.cells * 0, grid.cells]):
            origin = pose_fields([*grid.origin[:2], 0, 0, 0, 0, 1])
            info = {"resolution": 0.05, "width": len(cells), "height": len(cells), "origin": origin}
            fields = {"header": bag.header(0, "site"), "info": info, "data": cells.ravel()}
            bag.write(
                "/map", bag.message("nav_msgs/msg/OccupancyGrid", **fields), 2 * 10**12 + late
            )
    model = train(tmp_path / "slam", map="/map", **TOPICS, config=Config(effort=0))
    assert settled(model, drive)[0] < 0.02
    assert model.layout.source["frames"][0] == "site"
    with pytest.raises(KbrError, match="/odom is a nav_msgs/msg/Odometry, but a map is"):
        train(drive, map="/odom", **TOPICS)


def test_a_log_of_another_place_is_refused(tmp_path, drive):
    with pytest.raises(KbrError, match=r"drive: the robot is lost in .*map.yaml on"):
        train(drive, map=saved_map(tmp_path, drawn(), resolution=0.02), **TOPICS)


def test_a_model_never_replaces_its_map(tmp_path, capsys):
    arguments = ["train", "--map", str(saved_map(tmp_path)), "--observation", "/scan", "-o"]
    assert main([*arguments, str(tmp_path / "map.pgm")]) == 2
    assert "would change the input" in capsys.readouterr().err


def test_strips_give_the_walls_of_the_whole_map(tmp_path, monkeypatch):
    saved = read_map(saved_map(tmp_path))
    whole = drawn_walls(saved)
    monkeypatch.setattr("kbr_filter.sensors.lidar.drawn.CELLS_AT_ONCE", 37 * 480)
    parts = drawn_walls(saved)
    assert (parts.tiles == whole.tiles).all()
    assert (parts.free == whole.free).all()
    assert len(parts.patches) == len(whole.patches)
    assert cKDTree(whole.points).query(parts.points)[0].max() < 1e-6


def test_a_view_holds_the_ranges_of_rays(tmp_path):
    places = places_without_path(drawn_walls(read_map(saved_map(tmp_path))))
    inside = np.flatnonzero((np.abs(places.points - [6, 4.5]) < [5, 3]).all(axis=1))
    angles, views = np.radians(np.arange(0, 360, 5)), np.hstack(list(places.views)).T
    ranges = np.array([cast([*each, 0], angles) for each in places.points[inside]])
    assert np.mean(np.abs(2 ** (views[inside] / 32) - 1 - ranges) < 0.25) > 0.85


def test_a_large_map_is_packed_in_its_file(tmp_path):
    model = train(map=saved_map(tmp_path, resolution=0.01), **TOPICS)
    model.save(path := tmp_path / "model.npz")
    cells = model.occupancy().cells
    assert path.stat().st_size < cells.size / 4
    assert (Model.load(path).occupancy().cells == cells).all()
