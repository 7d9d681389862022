"""`run MAP LOG --report`, on drives whose faults are known."""

import json
import shutil

import numpy as np
import pytest
from building import HALF_CIRCLE, WALLS, composed, drawn, saved_map, scans, tour
from heaters import write_heater_table
from hypothesis import given
from hypothesis import strategies as st
from scan_bags import cloud_scanner, room_points, scanner, transform_message, write_tour
from warehouse import box

from kbr_filter import Config, train
from kbr_filter.cli.main import main
from kbr_filter.evaluation.review.findings import _verdict
from kbr_filter.evaluation.review.topics import pace_of
from kbr_filter.geometry import se2, se3
from kbr_filter.geometry.se3 import IDENTITY, from_planar
from kbr_filter.logs.bags.writer import build_header, build_message, pose_fields, write_bag
from kbr_filter.simulation.plants import heater

# Seconds into the drive, and a crate that the map lacks.
ASTRAY, SILENT, BLINDED = (20, 26), (8, 10), (34, 40)
CRATE = box(6.0, 0.9, 0.8, 0.6)


def write_drive(path, seed=2, other="tf", wheels="topic", prefix=""):
    """The other localiser is a metre off for a while, and the scanner fails twice."""
    walls, scan = np.vstack([WALLS, CRATE]), scanner("laser", HALF_CIRCLE)
    with write_bag(path) as bag:
        bag.write("/tf_static", transform_message(0, "base_link", "laser", IDENTITY), 10**12)
        for row, (t, pose, odometry) in enumerate(zip(*tour(seed), strict=True)):
            ns = round((1000 + t) * 1e9)
            claimed = composed(pose, (0, 1.0 * (ASTRAY[0] < t < ASTRAY[1]), 0))
            bag.write("/tf", transform_message(ns, "odom", "base_link", from_planar(odometry)), ns)
            if wheels == "topic":
                fields = {"pose": {"pose": pose_fields(from_planar(odometry))}}
                header = build_header(ns, "odom")
                message = build_message("nav_msgs/msg/Odometry", header=header, **fields)
                bag.write(f"{prefix}/wheels", message, ns)
            if other == "tf":
                correction = se2.compose(claimed, se2.between(odometry, np.zeros(3)))
                bag.write("/tf", transform_message(ns, "map", "odom", from_planar(correction)), ns)
            elif other == "topic" and not row % 3:
                kind = "geometry_msgs/msg/PoseWithCovarianceStamped"
                fields = {"pose": {"pose": pose_fields(from_planar(claimed))}}
                bag.write(
                    "/amcl_pose", build_message(kind, header=build_header(ns, "map"), **fields), ns
                )
            message = scan(ns, pose)
            message.ranges[:] = (
                9.0 if BLINDED[0] < t < BLINDED[1] else scans([pose], walls=walls)[0]
            )
            if not SILENT[0] < t < SILENT[1]:
                bag.write(f"{prefix}/front_laser", message, ns)
    return path


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("review")
    saved_map(folder)
    (folder / "fleet").mkdir()
    write_drive(folder / "fleet" / "<b>one")
    write_drive(folder / "fleet" / "two", other="topic", wheels="tf", prefix="/robot2")
    return folder


@pytest.fixture
def run(folder, capsys, monkeypatch):
    monkeypatch.chdir(folder)

    def run(*words, status=0):
        assert main(["run", *map(str, words)]) == status
        out, error = capsys.readouterr()
        return error if status else json.loads(out) if "--json" in words else out

    return run


def test_it_finds_each_fault_in_each_log_of_a_fleet(run, tmp_path):
    facts = run("map.yaml", "fleet", "--json", "--report", tmp_path / "day.html")
    t, poses, _ = tour(2)
    assert [log["comparison"]["source"] for log in facts["logs"]] == [
        "tf:map:base_link",
        "/amcl_pose",
    ]
    for log in facts["logs"]:
        *_, blind = log["lost_stretches"]
        assert BLINDED[0] <= blind["start"] < BLINDED[0] + 3
        assert blind["place"] == pytest.approx(poses[t.searchsorted(blind["start"]), :2], abs=0.5)
        assert blind["reason"]
        (astray,) = [each for each in log["comparison"]["stretches"] if each["start"] < BLINDED[0]]
        assert [astray["start"], astray["start"] + astray["seconds"]] == pytest.approx(
            ASTRAY, abs=1
        )
        assert astray["metres"] == pytest.approx(1, abs=0.1)
        assert astray["fits_better"] == "this filter"
        (pace,) = (own for topic, own in log["topics"].items() if topic.endswith("laser"))
        assert pace["gaps"] == [pytest.approx({"start": 8, "seconds": 2}, abs=0.21)]
        assert log["ok"] + log["coasting"] + log["lost"] == pytest.approx(1)
    assert facts["total"]["steps"] == sum(log["steps"] for log in facts["logs"])
    assert facts["weak_places"][0]["logs"] == 2
    assert facts["map"]["places"][0]["place"] == pytest.approx([6.4, 1.2], abs=0.6)
    page = (tmp_path / "day.html").read_text()
    assert "&lt;b&gt;one" in page
    assert "<b>" not in page
    assert page.count("<img") == 5


@pytest.mark.parametrize(
    ("leads", "verdict"),
    [([9, 8, -30], "this filter"), ([-9, np.nan], "the other"), ([1.0], "alike"), ([np.nan], None)],
)
def test_either_may_fit_better(leads, verdict):
    assert _verdict(np.array(leads)) == verdict


def test_a_map_gives_the_estimates_of_its_model_with_or_without_a_report(run, tmp_path):
    train(map="map.yaml", observation="/front_laser", motion="/wheels").save(tmp_path / "model.npz")
    log, outputs = "fleet/<b>one", [tmp_path / f"{name}.csv" for name in "abc"]
    assert run(tmp_path / "model.npz", log, "-o", outputs[0]) == ""
    run("map.yaml", log, "-o", outputs[1])
    assert "times lost" in run("map.yaml", log, "-o", outputs[2], "--report", tmp_path / "a.html")
    assert len({each.read_text() for each in outputs}) == 1


def test_a_thick_wall_is_no_change(run, tmp_path):
    path = saved_map(tmp_path, drawn(thickness=9))
    log = write_tour(tmp_path / "log", 2, {"/scan": scanner("base_link", HALF_CIRCLE)})
    changes = run(path, log, "--json")["map"]
    assert changes["came"] + changes["went"] < 3


def test_a_choice_is_named_and_can_be_made(run, tmp_path):
    sensors = dict.fromkeys(("/front", "/rear"), scanner("base_link", HALF_CIRCLE))
    log = write_tour(tmp_path / "log", 2, sensors, laps=0.2)
    error = run("map.yaml", log, "--json", status=2)
    assert "--observation /front or --observation /rear" in error
    facts = run("map.yaml", log, "--json", "--observation", "/rear", "--motion", "none")
    assert facts["total"]["ok"] > 0.7
    assert facts["logs"][0]["comparison"] is None


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("map.yaml fleet/two", "give -o OUT"),
        ("map.yaml fleet -o out.csv", "-o takes one log"),
        ("map.yaml fleet/two --report map.pgm", "would change the input"),
        ("map.yaml fleet/two --report a.html -o a.html", "named for both"),
        ("map.yaml map.yaml --json", "is no bag"),
        ("map.yaml fleet/two --json --compare /absent", "has no topic /absent"),
        ("model.npz fleet/two --json --motion /odom", "are for a map"),
    ],
)
def test_what_cannot_be_done_is_refused(run, words, cause):
    assert cause in run(*words.split(), status=2)


def test_it_takes_a_model_of_any_system(run, tmp_path):
    write_heater_table(log := tmp_path / "heater.csv", heater(400, 0))
    options = {"state": "core", "observation": "case", "control": "power"}
    train(log, **options, config=Config(effort=0)).save(model := tmp_path / "model.npz")
    shutil.copy(log, again := tmp_path / "again.csv")
    facts = run(model, log, again, "--json", "--smooth", "--report", tmp_path / "page.html")
    assert (facts["total"]["steps"], facts["total"]["distance"], facts["map"]) == (800, None, None)
    assert facts["logs"][0]["topics"]["rows"]["rate"] == pytest.approx(2)
    assert "Each coordinate over time" in (tmp_path / "page.html").read_text()


@given(st.sets(st.integers(0, 19).map(lambda at: 10 * at + 5), max_size=8))
def test_each_silence_is_one_gap(starts):
    kept = np.setdiff1d(np.arange(201), [start + n for start in starts for n in range(4)])
    gaps = pace_of(kept * 10**8, 0, 200 * 10**8)["gaps"]
    assert [(round(10 * each["start"]), each["seconds"]) for each in gaps] == [
        (start - 1, 0.5) for start in sorted(starts)
    ]


def test_a_saved_cloud_takes_a_model_s_place(run, tmp_path):
    _, poses, _ = tour(1)
    points = [se3.apply(from_planar(each), room_points(each).reshape(-1, 3)) for each in poses[::8]]
    header = "ply\nformat ascii 1.0\nelement vertex {}\n{}end_header"
    fields = "".join(f"property float {axis}\n" for axis in "xyz")
    site, every = tmp_path / "site.ply", np.vstack(points)
    np.savetxt(site, every, "%.3f", header=header.format(len(every), fields), comments="")
    log = write_tour(tmp_path / "log", 2, {"/lidar": cloud_scanner("base_link")}, laps=0.2)
    facts = run(site, log, "--json", "--compare", "/truth", "--report", tmp_path / "page.html")
    assert facts["total"]["ok"] > 0.7
    assert facts["logs"][0]["comparison"]["median"] < 0.1
    assert "Novelty by place" in (tmp_path / "page.html").read_text()
    assert "needs a nav2 map" in run(site, "fleet/two", "--json", status=2)
