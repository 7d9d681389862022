"""The layout of a model trained on arrays, whose columns the user may name."""

from kbr_filter.base.errors import KbrError
from kbr_filter.data.layout import Layout
from kbr_filter.data.runs import Run
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.logs.motion_plan import Value, plan_motion
from kbr_filter.logs.tables.columns import select_angles
from kbr_filter.logs.tables.layout import column_sensor, column_source
from kbr_filter.messages.specs import Selection, split_alias, split_spec


def _names(spec: str, width: int, what: str, prefix: str) -> list[str]:
    names = split_spec(spec) or [f"{prefix}{index}" for index in range(width)]
    if len(names) != width:
        raise KbrError(f"{what} names {len(names)} columns, but the array has {width}")
    return names


def array_layout(run: Run, selection: Selection) -> Layout:
    """With a name for every column, the model can also read CSV logs that have those columns."""
    state = _names(selection.state, run.states.shape[1], "state", "x")
    specs, controls = selection.observations, selection.controls
    count = run.commands or len(split_spec(",".join(controls)))
    observed = _names(",".join(specs), run.observations.shape[1] - count, "observation", "y")
    commands = _names(",".join(controls), count, "control", "u")
    angles = select_angles(selection.angles, state + observed + commands)
    named = [(spec, split_spec(spec)) for spec in specs] or [("observation", observed)]
    named = [each for each in (*named, (",".join(controls) or "control", commands)) if each[1]]
    space = StateSpace(tuple(state), tuple(name for name in state if name in angles))
    sensors, groups = (
        [column_sensor(*each, angles, space) for each in named],
        [own for _, own in named],
    )
    if count:
        sensors[-1] = sensors[-1].as_command()
    kind, motion = "none", split_spec(selection.motion)
    if run.motion is not None:
        names = _names(selection.motion or "", run.motion.shape[1], "motion", "u")
        values = [Value("", *split_alias(name)[::-1]) for name in names]
        kind, parts = plan_motion(values)
        labels = [value.label for part in parts for value in part]
        if labels != [value.label for value in values]:
            raise KbrError(f"the motion's columns must come in the order {','.join(labels)}")
        motion = labels if motion else []
    elif motion:
        raise KbrError(f"motion is named, but {run.name} has none")
    entries = [{"columns": names, "camera": None} for names in groups]
    is_named = (specs or not observed) and (controls or not count) and (motion or kind == "none")
    source = column_source(selection.time or "t", entries, motion) if is_named else {}
    return Layout(space, tuple(sensors), kind, source)
