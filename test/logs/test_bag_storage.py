import shutil
import sqlite3
from collections import Counter
from contextlib import closing

import numpy as np
import pytest
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from kbr_filter.base.errors import KbrError, KbrWarning
from kbr_filter.logs.bags.bag import Bag
from kbr_filter.logs.bags.channels import Channel, Record, zstd
from kbr_filter.logs.bags.message_types import standard_types
from kbr_filter.logs.bags.storage import SCANNERS, storage_format
from kbr_filter.logs.bags.writer import write_bag

COUNTS = {
    "v4_db3_cdr_test": 7,
    "v4_db3_empty": 0,
    "v4_db3_split_wbag": 6074,
    "v4_mcap_split_wbag": 6074,
    "v4_db3_zstd_file": 775,
    "v4_db3_zstd_message": 1127,
    "v5_db3_convert_a": 150,
    "v6_mcap_rewriter_b": 75,
    "v7_mcap_cdr_test": 7,
    "v8_db3_service_events": 10,
    "v8_mcap_service_events": 10,
    "nometa_db3_split": 3177,
    "nometa_mcap_split": 3177,
    "evo_nav2_turtlebot.mcap": 8197,
    "robot_localization_test2.bag": 6121,
}
ARRAY, MESSAGES = "std_msgs/msg/Float64MultiArray", 600


def array(index):
    noise = np.random.default_rng(index).random(40)
    layout = standard_types().types["std_msgs/msg/MultiArrayLayout"]([], 0)
    return standard_types().types[ARRAY](layout, np.append(index, noise))


def record(path):
    """A bag in the format that its name asks for, whose messages count upwards."""
    if path.suffix == ".bag":
        types = get_typestore(Stores.ROS1_NOETIC)
        writer = rosbag1.Writer(path)
        writer.chunk_threshold = 20_000
        if path.stem != "none":
            writer.set_compression(writer.CompressionFormat[path.stem.upper()])
        with writer:
            connection = writer.add_connection("/data", ARRAY, typestore=types)
            for index in range(MESSAGES):
                writer.write(connection, index + 1, types.serialize_ros1(array(index), ARRAY))
    elif path.suffix == ".zstd":
        path.write_bytes(zstd.compress(record(path.with_suffix("")).read_bytes()))
    else:
        with write_bag(path) as bag:
            for index in range(MESSAGES):
                bag.write("/data", array(index), index + 1)
    return path


def values(path):
    with Bag(path) as bag:
        return [message.data[0] for _, message in bag.messages([bag.find("/data")])]


def snapshot(folder):
    return {file: file.read_bytes() for file in folder.iterdir()}


@pytest.mark.filterwarnings("error::kbr_filter.base.errors.KbrWarning")
@pytest.mark.parametrize("name", COUNTS)
def test_every_shared_bag_gives_its_count(name, data_folder):
    with Bag(data_folder / "bags" / name) as bag:
        assert sum(1 for _ in bag.records()) == COUNTS[name]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("evo_nav2_turtlebot.mcap", {"/amcl_pose": 135, "/odom": 2639, "/tf": 5422}),
        ("robot_localization_test2.bag", {"/imu/data": 3061}),
        ("v4_db3_zstd_message", {"/topic": 369}),
    ],
)
def test_shared_bags_decode_and_salvage_finds_the_same(name, expected, data_folder):
    path = data_folder / "bags" / name
    with Bag(path) as bag:
        assert Counter(each.topic for each, _ in bag.messages(expected)) == expected
    found = Counter()
    for file in path.glob("*.db3") if path.is_dir() else [path]:
        entries = SCANNERS[storage_format(file)](file)
        try:
            found.update(each.topic for each in entries if isinstance(each, Record))
        except EOFError:
            assert file.suffix == ".bag"
    assert {topic: found[topic] for topic in expected} == expected


@pytest.mark.parametrize(
    "name", ["a.mcap", "a.db3", "none.bag", "bz2.bag", "lz4.bag", "a.mcap.zstd"]
)
def test_a_cut_bag_gives_what_is_there_and_reports_the_loss(name, tmp_path):
    path = record(tmp_path / name)
    assert values(path) == list(range(MESSAGES))
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
    with pytest.warns(KbrWarning, match="cut short.*lost"):
        found = values(path)
    assert MESSAGES * 0.4 < len(found) < MESSAGES
    assert found == list(range(len(found)))


@pytest.mark.parametrize("name", ["a.mcap", "a.db3", "none.bag"])
@pytest.mark.filterwarnings("ignore::kbr_filter.base.errors.KbrWarning")
def test_any_damage_gives_messages_or_an_error(name, tmp_path):
    path = record(tmp_path / name)
    whole, generator = path.read_bytes(), np.random.default_rng(0)
    for position in [0, 3, 20, 100, *generator.integers(0, len(whole), 6)]:
        for content in (whole[:position], whole[:position] + b"\xff" * 64 + whole[position + 64 :]):
            path.write_bytes(content)
            try:
                outcome = len(values(path)) <= MESSAGES
            except KbrError as error:
                outcome = name in str(error)
            assert outcome


def test_messages_in_a_write_ahead_log_are_read_and_nothing_changes(tmp_path):
    source = record(tmp_path / "live.db3")
    with closing(sqlite3.connect(source)) as database:
        database.execute("PRAGMA journal_mode = WAL")
        database.execute(
            "INSERT INTO messages SELECT id + 999, 1, timestamp + 999, data FROM messages"
        )
        database.commit()
        (folder := tmp_path / "crashed").mkdir()
        for suffix in ("", "-wal"):
            shutil.copy(f"{source}{suffix}", folder / f"a.db3{suffix}")
    before = snapshot(folder)
    assert len(values(folder)) == 2 * MESSAGES
    assert snapshot(folder) == before


@pytest.mark.parametrize("metadata", ["storage_identifier: ''", "{not yaml", None])
def test_bad_metadata_and_a_read_only_folder_with_an_odd_name_do_no_harm(metadata, tmp_path):
    folder = record(tmp_path / "run #1?50%")
    file = folder / "metadata.yaml"
    if metadata:
        file.write_text(file.read_text().replace("storage_identifier: sqlite3", metadata))
    else:
        file.unlink()
    before = snapshot(folder)
    folder.chmod(0o555)
    assert len(values(folder)) == MESSAGES
    assert snapshot(folder) == before


def test_split_files_are_read_in_order_and_a_missing_one_is_reported(tmp_path):
    for index in (2, 9, 10):
        with write_bag(tmp_path / f"run_{index}.mcap") as bag:
            bag.write("/data", array(index), index)
    assert values(tmp_path) == [2, 9, 10]
    listed = "rosbag2_bagfile_information: {relative_file_paths: [run_2.mcap, run_3.mcap]}"
    (tmp_path / "metadata.yaml").write_text(listed)
    with pytest.warns(KbrWarning, match=r"run_3\.mcap is missing"):
        values(tmp_path)


def test_custom_types_with_and_without_definitions(tmp_path, monkeypatch):
    name, definition = "acme/msg/Sniff", "geometry_msgs/Vector3 wind\nint16[2] gas\n"
    types = get_typestore(Stores.ROS2_HUMBLE)
    types.register(get_types_from_msg(definition, name))
    wind = types.types["geometry_msgs/msg/Vector3"](1.0, 2.0, 3.0)
    messages = {"/nose": types.types[name](wind, np.array([4, 5], np.int16)), "/data": array(7)}
    with rosbag2.Writer(tmp_path / "run", version=8) as writer:
        for topic, message in messages.items():
            connection = writer.add_connection(topic, message.__msgtype__, typestore=types)
            writer.write(connection, 1, types.serialize_cdr(message, message.__msgtype__))

    def gas():
        with Bag(tmp_path / "run") as bag:
            return [list(message.gas) for _, message in bag.messages([bag.find("/nose")])]

    assert gas() == [[4, 5]]
    with closing(sqlite3.connect(tmp_path / "run" / "run.db3")) as database, database:
        database.execute("DELETE FROM message_definitions")
    assert values(tmp_path / "run") == [7]
    with pytest.raises(KbrError, match=f"does not define {name}.*source the workspace"):
        gas()
    (installed := tmp_path / "share" / f"{name}.msg").parent.mkdir(parents=True)
    installed.write_text(definition)
    monkeypatch.setenv("AMENT_PREFIX_PATH", str(tmp_path))
    assert gas() == [[4, 5]]


def test_an_idl_definition():
    text = "module acme { module msg { struct Level { double value; }; }; };"
    channel = Channel("/level", "acme/msg/Level", "cdr", f"{'=' * 80}\nIDL: acme/msg/Level\n{text}")
    assert Bag.decode(Record(channel, 0, b"\0\1\0\0" + np.float64(2.5).tobytes())).value == 2.5


def test_ros1_messages_convert_to_cdr(tmp_path):
    with Bag(record(tmp_path / "none.bag")) as bag:
        *_, last = bag.records()
        assert standard_types().deserialize_cdr(bag.cdr(last), ARRAY).data[0] == MESSAGES - 1


def test_a_failed_write_leaves_nothing_and_a_bag_is_never_replaced(tmp_path):
    with pytest.raises(ZeroDivisionError), write_bag(tmp_path / "run") as bag:
        bag.write("/data", array(0), 1 // 0)
    assert not list(tmp_path.iterdir())
    with pytest.raises(KbrError, match="exists already"):
        record(record(tmp_path / "run"))
