import csv

import numpy as np
import pytest

from kbr_filter import Config, KbrError, Model, Run, evaluate, read_log, train
from kbr_filter.cli.main import main
from kbr_filter.geometry.states import PLANAR, pose_space, to_pose
from kbr_filter.logs.bags.writer import pose_fields, write_bag
from kbr_filter.simulation.recording import record
from kbr_filter.simulation.robot import drive

QUICK = Config(effort=0)


def as_run(path):
    rows = np.loadtxt(path, delimiter=",", skiprows=1)
    return Run(rows[:, 1:4], rows[:, 6:], t=rows[:, 0], motion=rows[:, 4:6])


def rmse(model, log, **more):
    return evaluate(model, log, filters="kbr", **more).scores["kbr"]["rmse"]


def test_named_arrays_give_a_model_that_reads_logs_as_it_does_arrays(circuit):
    names = {"state": "x,y,yaw", "angles": "yaw", "observation": "r_1,r_2,r_3", "motion": "v,omega"}
    model = train(as_run(circuit / "train.csv"), **names, config=QUICK)
    assert rmse(model, circuit / "a.csv") == pytest.approx(rmse(model, as_run(circuit / "a.csv")))


def test_unnamed_arrays_train_but_cannot_read_logs(circuit):
    run = as_run(circuit / "train.csv")
    model = train([Run(run.states[:, :2], run.observations)], config=QUICK)
    assert model.layout.space.names == ("x0", "x1")
    with pytest.raises(KbrError, match="unnamed arrays"):
        read_log(circuit / "a.csv", model)
    with pytest.raises(KbrError, match="3 values"):
        evaluate(model, run)
    with pytest.raises(KbrError, match="a path or a Run"):
        train((run.states, run.observations))


def test_read_log_feeds_a_filter_as_evaluate_does(circuit):
    model = Model.load(circuit / "model.npz")
    running = model.filter()
    means = [running.step(*step[:3]).mean for step in read_log(circuit / "a.csv", model)]
    np.testing.assert_array_equal(means, evaluate(model, circuit / "a.csv").tracks["kbr"][0].means)


def test_a_state_name_is_not_written_as_a_formula(circuit, tmp_path):
    run = as_run(circuit / "train.csv")
    model = train(
        Run(run.states[:, 0], run.observations),
        state="=1+1",
        observation="r_1,r_2,r_3",
        config=QUICK,
    )
    model.save(tmp_path / "model.npz")
    main(
        ["run", str(tmp_path / "model.npz"), str(circuit / "a.csv"), "-o", str(tmp_path / "o.csv")]
    )
    assert next(csv.reader((tmp_path / "o.csv").read_text().splitlines()))[1] == "'=1+1"


def test_a_camera_bag_with_a_feature_function(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    record(drive(20, 1), "run")
    (tmp_path / "strips.py").write_text("def columns(image):\n    return image.mean(axis=0)[::8]\n")
    (tmp_path / "own.yaml").write_text("effort: 0\nfeatures: {/camera/image_raw: 'strips:columns'}")
    suggested = cli("inspect", "run").out.splitlines()[-1].split()[1:]
    assert cli(*suggested, "--config", "own.yaml").status == 0
    layout = Model.load("model.npz").layout
    assert (layout.observation_width, layout.motion) == (12 * 3, "planar")
    assert "strips:columns" in cli("run", "model.npz", "run", "-o", "out.csv").err
    assert "would change the input" in cli("run", "model.npz", "run", "-o", "run/out.csv").err
    assert cli("run", "model.npz", "run", "--config", "own.yaml", "-o", "out.csv").status == 0
    assert len((tmp_path / "out.csv").read_text().splitlines()) == 1 + 200


def woods_as_bag(source, target):
    rows = np.genfromtxt(source, delimiter=",", skip_header=1)
    with write_bag(target) as bag:
        for row in rows:
            stamp_ns = 1_700_000_000 * 10**9 + round(row[0] * 1e9)
            header = bag.header(stamp_ns, "map")
            if np.isfinite(row[1:4]).all():
                pose = pose_fields(to_pose(pose_space(PLANAR), row[1:4]))
                truth = bag.message("geometry_msgs/msg/PoseStamped", header=header, pose=pose)
                bag.write("/truth", truth, stamp_ns)
            twist = {"linear": {"x": row[4]}, "angular": {"z": row[5]}}
            moved = bag.message("geometry_msgs/msg/TwistStamped", header=header, twist=twist)
            bag.write("/wheels", moved, stamp_ns)
            seen = bag.message("std_msgs/msg/Float64MultiArray", data=row[6:])
            bag.write("/landmarks", seen, stamp_ns)
    return target


@pytest.mark.filterwarnings("ignore:.*no header stamps")
def test_woods_as_a_bag_is_as_accurate_as_the_csv(data_folder, tmp_path):
    tables = [data_folder / "woods" / part / "log.csv" for part in ("train", "test")]
    bags = [woods_as_bag(table, tmp_path / f"{table.parent.name}.mcap") for table in tables]
    columns = {"observation": "range_*,bearing_*", "angles": "yaw,bearing_*", "motion": "v,omega"}
    topics = {"observation": "/landmarks", "angles": "/landmarks:data[17:]", "motion": "/wheels"}
    from_csv = train(tables[0], state="x,y,yaw", **columns, config=QUICK)
    from_bag = train(bags[0], state="/truth", **topics, config=QUICK)
    expected = rmse(from_csv, tables[1], initial="truth")
    assert rmse(from_bag, bags[1], initial="truth") == pytest.approx(expected, rel=0.05)
    with pytest.raises(KbrError, match="is a bag, but the model was trained on the CSV columns"):
        read_log(bags[1], from_csv)
