"""The nodes that an XML launch file starts. PyPI has no `ros2 launch`, so this reads the few tags
that the package's files use."""

import re
from pathlib import Path
from xml.etree import ElementTree

from manual import ROOT

from kbr_filter.nodes.replay.processes import node_command

SUBSTITUTION = re.compile(r"\$\((var|find-pkg-share) ([^()]*)\)")


def _text(text, variables):
    def value(found):
        name, *default = found[2].split()
        return variables.get(name, *default) if found[1] == "var" else str(ROOT)

    text = SUBSTITUTION.sub(value, text)
    return str(eval(text[8:-2])) if text.startswith("$(eval '") else text


def _attributes(element, variables):
    return {name: _text(text, variables) for name, text in element.attrib.items()}


def _command(node, variables):
    own = _attributes(node, variables)
    assert own["pkg"] == "kbr_filter"
    words = node_command(own["exec"], {})
    words += ["-r", f"__node:={own['name']}", "-r", f"__ns:=/{own['namespace']}"]
    for tag, each in ((child.tag, _attributes(child, variables)) for child in node):
        if tag == "remap":
            words += ["-r", f"{each['from']}:={each['to']}"]
        elif "from" in each:
            words += ["--params-file", each["from"]]
        else:
            value = repr(each["value"]) if each.get("type") == "str" else each["value"]
            words += ["-p", f"{own['name']}:{each['name']}:={value}"]
    return own["name"], words + own.get("args", "").split()


def launched(path, arguments):
    """Each node's name and command."""
    root, variables = ElementTree.parse(path).getroot(), dict(arguments)
    assert variables.keys() <= {each.get("name") for each in root.findall("arg")}
    for element in root:
        own = _attributes(element, variables)
        if own.get("if", "true").lower() != "true" or own.get("unless", "").lower() == "true":
            continue
        if element.tag == "arg" and own["name"] not in variables:
            variables[own["name"]] = own["default"]
        elif element.tag == "let":
            variables[own["name"]] = own["value"]
        elif element.tag == "include" and own["file"].endswith(".xml"):
            passed = {each.get("name"): _text(each.get("value"), variables) for each in element}
            yield from launched(Path(own["file"]), passed)
        elif element.tag == "node":
            yield _command(element, variables)
