"""The tables of docs/nodes.md, and a live node's topics in the same form."""

import re
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
# Every rclpy node has these.
BUILT_IN = re.compile("parameter|rosout|type_description")


def table(heading):
    """The rows under a heading of the reference page, by their first cell."""
    section = (ROOT / "docs/nodes.md").read_text().split(f"# {heading}\n")[1].split("\n#")[0]
    rows = (line.split("|")[1:-1] for line in section.splitlines() if line.startswith("| `"))
    cells = ([cell.strip().strip("`") for cell in row] for row in rows)
    return {row[0]: row[1:] for row in cells}


def documented_name(node, name):
    return name.replace(node.name, "~").removeprefix(f"{node.namespace}/")


def endpoints(node, list_topics, describe):
    found = {}
    for topic, _ in list_topics("kbr_node", node.namespace):
        for info in describe(topic):
            if info.node_namespace == node.namespace and not BUILT_IN.search(topic):
                qos = info.qos_profile
                policies = f"{qos.reliability.short_key}, {qos.durability.short_key}"
                found[documented_name(node, topic)] = [info.topic_type, policies]
    return found
