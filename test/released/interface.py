"""What programs can be written against. In a release's checkout, this prints its interface.json."""

import inspect
import json
import sys
from pathlib import Path
from xml.etree import ElementTree

import yaml

import kbr_filter
from kbr_filter.cli.main import COMMANDS, _parser


def _parameters(function):
    found = inspect.signature(function).parameters.values()
    return [f"*{each.name}" if each.kind == each.KEYWORD_ONLY else each.name for each in found]


def _python():
    for name in kbr_filter.__all__:
        item = getattr(kbr_filter, name)
        if inspect.isclass(item) and issubclass(item, Exception):
            yield name, []
            continue
        # A filter and a model are only ever handed out, and never constructed.
        yield name, [] if name in ("Filter", "Model") else _parameters(item)
        for member, value in inspect.getmembers(item) if inspect.isclass(item) else ():
            if not member.startswith("_"):
                is_function = inspect.isfunction(value) or inspect.ismethod(value)
                yield f"{name}.{member}", _parameters(value) if is_function else []


def interface(root):
    """Lists of names. Those that start with * or - may come in any order."""
    found = dict(_python())
    for name in COMMANDS:
        actions = _parser(name)._subparsers._group_actions[0].choices[name]._actions
        found[f"kbr-filter {name}"] = [
            word for each in actions for word in each.option_strings or [each.dest]
        ]
    for path in sorted((root / "launch").glob("*.xml")):
        found[path.name] = [
            f"*{each.get('name')}" for each in ElementTree.parse(path).findall("arg")
        ]
    settings = yaml.safe_load((root / "config/params.yaml").read_text())["/**"]["ros__parameters"]
    return found | {"parameters": [f"*{name}" for name in settings]}


if __name__ == "__main__":
    lines = (f"{json.dumps(key)}: {json.dumps(each)}" for key, each in interface(Path()).items())
    sys.stdout.write("{\n" + ",\n".join(lines) + "\n}\n")
