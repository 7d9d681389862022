"""The reference page, the parameter file, the launch files and RViz's config, against the nodes."""

import os
import re
from dataclasses import fields
from importlib.metadata import entry_points
from xml.etree import ElementTree

import pytest
import yaml
from rcl_interfaces.srv import DescribeParameters, GetParameters, ListParameters
from rclpy.parameter import parameter_value_to_python
from reference_page import BUILT_IN, ROOT, documented_name, endpoints, table

from kbr_filter.nodes.filter.settings import Settings
from kbr_filter.nodes.replay.node import PARAMETERS as REPLAY_PARAMETERS

SETTINGS = {spec.name for spec in fields(Settings)}


def test_the_page_lists_every_topic_service_and_parameter(start, probe, model_file, tf_environment):
    arguments = ["--params-file", str(ROOT / "config/params.yaml")]
    environment = {**os.environ, **tf_environment}
    client = start(
        model=model_file("columns_planar"),
        arguments=arguments,
        environment=environment,
        max_lag=None,
    )
    node, graph = client.listen().node, probe.node
    client.report()
    for heading, *queries in (
        (
            "Publishes",
            graph.get_publisher_names_and_types_by_node,
            graph.get_publishers_info_by_topic,
        ),
        (
            "Subscribes to",
            graph.get_subscriber_names_and_types_by_node,
            graph.get_subscriptions_info_by_topic,
        ),
    ):
        listed = {name: cells[:2] for name, cells in table(heading).items()}
        # Only a 3-D lidar's model has it, so test_live_cloud.py checks its row.
        listed.pop("~/map_cloud", None)
        # Only a plant's has this, and test_live_plant.py sends to it.
        listed.pop("control", None)
        # Only a model with fixes has this, and test_live_gnss.py listens to it.
        listed.pop("~/fix", None)
        assert endpoints(node, *queries) == listed
    services = graph.get_service_names_and_types_by_node("kbr_node", node.namespace)
    assert {
        documented_name(node, name): kind for name, [kind] in services if not BUILT_IN.search(name)
    } == {name: cells[0] for name, cells in table("Services").items()}
    assert {key.split()[0] for key in client.report()} - {"level", "message"} == {
        key.split()[0] for key in table("Diagnostics")
    }

    listed = table("Parameters")
    names = probe.call(f"{node.name}/list_parameters", ListParameters).result.names
    assert {name for name in names if not BUILT_IN.search(name)} == set(listed)
    names = sorted(SETTINGS - {"model"})
    values = probe.call(f"{node.name}/get_parameters", GetParameters, names=names).values
    described = probe.call(f"{node.name}/describe_parameters", DescribeParameters, names=names)
    for name, value, descriptor in zip(names, values, described.descriptors, strict=True):
        default, limits, _ = listed[name]
        assert yaml.safe_load(default) == parameter_value_to_python(value)
        ranges = [f"{r.from_value:g} to {r.to_value:g}" for r in descriptor.floating_point_range]
        assert limits == ("read-only" if descriptor.read_only else "".join(ranges))
        assert descriptor.description


def test_the_page_lists_the_replay_nodes_parameters():
    listed = {name: yaml.safe_load(cells[0]) for name, cells in table("replay_node").items()}
    assert listed == {name: default for name, (default, _) in REPLAY_PARAMETERS.items()}


def test_the_parameter_file_holds_every_setting_at_its_default():
    values = yaml.safe_load((ROOT / "config/params.yaml").read_text())["/**"]["ros__parameters"]
    assert set(values) == SETTINGS - {"model"}
    assert Settings().updated(values) == Settings()


def launched(name):
    """The nodes that a launch file starts, those of its includes too."""
    root = ElementTree.parse(ROOT / "launch" / name).getroot()
    nodes = root.findall("node[@pkg='kbr_filter']")
    for include in root.findall("include"):
        path = ROOT / include.get("file").removeprefix("$(find-pkg-share kbr_filter)/")
        assert path.is_file()
        if path.suffix == ".xml":
            declared = ElementTree.parse(path).findall("arg")
            assert {each.get("name") for each in include} == {each.get("name") for each in declared}
            nodes += launched(path.name)
    return nodes


@pytest.mark.parametrize(
    ("name", "kinds"),
    [
        ("filter", "kbr"),
        ("localization", "kbr"),
        ("gnss", "kbr"),
        ("compare", "kbr ekf ukf"),
        ("replay", "kbr ekf ukf replay"),
    ],
)
def test_launch_files_use_real_executables_parameters_and_arguments(name, kinds):
    name = f"{name}.launch.xml"
    nodes, text = launched(name), (ROOT / "launch" / name).read_text()
    assert {node.get("exec") for node in nodes} == {f"{kind}_node" for kind in kinds.split()}
    tf_publishers = []
    for node in nodes:
        executable = node.get("exec")
        assert callable(next(iter(entry_points(group="console_scripts", name=executable))).load())
        values = {each.get("name"): each.get("value") for each in node if each.get("name")}
        known = REPLAY_PARAMETERS if executable == "replay_node" else {*SETTINGS, "use_sim_time"}
        assert {"model"} <= set(values) <= set(known)
        assert node.get("namespace") in ("$(var namespace)", "$(var kbr_namespace)")
        if "publish_tf" in known and values.get("publish_tf") != "false":
            tf_publishers.append(executable)
    assert tf_publishers == ["kbr_node"]
    root = ElementTree.fromstring(text)
    arguments, derived = (
        {each.get("name") for each in root.findall(tag)} for tag in ("arg", "let")
    )
    assert set(re.findall(r"\$\(var (\w+)\)", text)) <= arguments | derived
    # An absolute default would escape the namespace that a parent launch file pushed.
    assert root.find("arg[@name='namespace']").get("default") == ""
    assert arguments == set(re.findall(r"\w+", table("Launch files")[name][0]))


def test_rviz_shows_topics_that_exist():
    config = yaml.safe_load((ROOT / "config/kbr_filter.rviz").read_text())["Visualization Manager"]
    shown = [
        each["Topic"]["Value"] for each in config["Displays"] + config["Tools"] if "Topic" in each
    ]
    assert len(shown) == 6
    known = {*table("Publishes"), *table("Subscribes to")}
    assert {re.sub(r"^\w+_node", "~", topic) for topic in shown} <= known
