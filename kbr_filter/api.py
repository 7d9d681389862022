"""Training, updating, reading and evaluating logs, as the command line does."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from kbr_filter.base.errors import KbrError
from kbr_filter.base.files import PathLike
from kbr_filter.data.layout import OWN_KIND, Layout
from kbr_filter.data.maps import AnyMap, SavedCloud
from kbr_filter.data.runs import Run, Step
from kbr_filter.evaluation.metrics import Evaluation
from kbr_filter.evaluation.replay import Replay, replay_logs
from kbr_filter.geometry.geodesy import checked_datum
from kbr_filter.logs.array_layout import array_layout
from kbr_filter.logs.formats import find_logs
from kbr_filter.logs.maps.sources import find_map
from kbr_filter.logs.reader import (
    plan_layout,
    read_runs,
    read_ticks,
    read_unlabelled,
    sensor_file,
    with_truth,
)
from kbr_filter.logs.tables.folders import state_file
from kbr_filter.logs.training_logs import read_training_logs, read_unlabelled_logs
from kbr_filter.messages.specs import Selection
from kbr_filter.model.config import Config, load_config
from kbr_filter.model.from_datum import datum_model
from kbr_filter.model.from_map import unrecorded_model
from kbr_filter.model.model import FILTERS, Model
from kbr_filter.parallel.jobs import require_jobs
from kbr_filter.sensors.own.learner import with_own_sensors
from kbr_filter.sensors.source import state_frames
from kbr_filter.sensors.unrecorded import state_in_cloud
from kbr_filter.training.pairs.checks import NO_COMMANDS
from kbr_filter.training.pairs.teaching import Teacher
from kbr_filter.training.trainer import fit, helpers_for

LARGEST_OFFSET = 4e9

Log = PathLike | Run
Names = str | Sequence[str] | None


def _logs(logs: Log | Iterable[Log], file_of: Callable[[Path], str]) -> list[Path | Run]:
    found: list[Path | Run] = []
    for log in logs if isinstance(logs, Iterable) and not isinstance(logs, str | Run) else [logs]:
        if not isinstance(log, str | os.PathLike | Run):
            raise KbrError(
                f"a log is a path or a Run(states, observations), not a {type(log).__name__}"
            )
        found += [log] if isinstance(log, Run) else find_logs([log], file_of(Path(log)))
    return found


def _model_logs(logs: Log | Iterable[Log], model: Model) -> list[Path | Run]:
    if not (given := _logs(logs, lambda _: sensor_file(model.layout))):
        raise KbrError("no log was given")
    return given


def _config(config: Config | PathLike | None, **changes: Any) -> Config:
    if not isinstance(config, Config):
        config = Config() if config is None else load_config(config)
    return replace(config, **{name: value for name, value in changes.items() if value is not None})


def _offset(seconds: float | None) -> float | None:
    if seconds is not None and not (isinstance(seconds, Real) and abs(seconds) < LARGEST_OFFSET):
        raise KbrError(f"the state offset must be a number of seconds, not {seconds!r}")
    return seconds


def _joined(names: Names) -> str:
    return names if isinstance(names, str) else ",".join(names or ())


def _listed(names: Names) -> list[str]:
    return [names] if isinstance(names, str) else list(names or ())


def _layout(logs: list[Path | Run], selection: Selection, config: Config, has_map: bool) -> Layout:
    paths = [log for log in logs if isinstance(log, Path)]
    if not paths:
        assert isinstance(logs[0], Run)
        if has_map and not selection.state:
            selection = selection._replace(state="x,y,yaw", angles=f"yaw,{selection.angles}")
        return with_own_sensors(array_layout(logs[0], selection), config.sensors)
    needed = [
        *([*selection.observations, *selection.controls] or [""]),
        *[selection.state] * (not (has_map or selection.space)),
    ]
    if not all(spec.strip(", ") for spec in needed):
        raise KbrError(
            f"{paths[0]}: name the state and the observation; `inspect` suggests them. "
            "A map or a teacher can take the state's place"
        )
    is_tracked = config.uses_own_kernels and config.belief in ("auto", "tracker")
    flat = [*selection.flat, *(config.scans if is_tracked else selection.observations)]
    layout = plan_layout(paths, selection._replace(flat=flat), config.features)
    return with_own_sensors(layout, config.sensors)


def _taught(
    teacher: Model | PathLike, logs: list[Path | Run], selection: Selection, config: Config
) -> tuple[Layout, list[Run]]:
    model = teacher if isinstance(teacher, Model) else Model.load(teacher)
    paths, source = [log for log in logs if isinstance(log, Path)], Teacher(model)
    if not paths or len(paths) < len(logs):
        raise KbrError(
            "a teacher needs log files, which hold its sensors too; for arrays, give the means of "
            "its filter's `smooth` as the Run's states"
        )
    taught = selection._replace(state="", space=model.layout.space)
    layout = source.in_its_frame(_layout(logs, taught, config, False))
    layout, read = read_training_logs(paths, layout, config.features, None, 1, source.read_runs)
    layout = with_truth(layout, paths[0], selection.state) if selection.state else layout
    layout = replace(layout, source=layout.source | {"has_teacher": True})
    return layout, [run for own in read for run in own]


def _read(
    logs: list[Path | Run],
    saved: AnyMap | None,
    selection: Selection,
    config: Config,
    offset: float | None,
    jobs: int,
) -> tuple[Layout, list[Run]]:
    paths, read = [log for log in logs if isinstance(log, Path)], list[list[Run]]()
    if isinstance(saved, SavedCloud):
        selection = selection._replace(space=state_in_cloud(selection.state))
    elif saved:
        selection = selection._replace(flat=selection.observations)
    layout = _layout(logs, selection, config, saved is not None)
    if paths and saved:
        layout = replace(
            layout, source=layout.source | {"frames": [saved.frame, state_frames(layout)[1]]}
        )
        layout, read = read_unlabelled_logs(paths, layout, config.features)
    elif paths:
        layout, read = read_training_logs(paths, layout, config.features, _offset(offset), jobs)
    elif selection.key or offset:
        raise KbrError("key and state_offset are for logs; a Run is taken as it is given")
    return layout, [run for log in logs for run in ([log] if isinstance(log, Run) else read.pop(0))]


def train(
    logs: Log | Iterable[Log] = (),
    *,
    map: PathLike | None = None,  # noqa: A002
    teacher: Model | PathLike | None = None,
    datum: str | Sequence[float] | None = None,
    state: Names = None,
    observation: Names = None,
    motion: Names = None,
    control: Names = None,
    angles: Names = None,
    time: str | None = None,
    key: str | None = None,
    state_offset: float | None = None,
    method: str | None = None,
    tolerance: float | None = None,
    config: Config | PathLike | None = None,
    jobs: int = -1,
    progress: bool = False,
) -> Model:
    """Learn a model from CSV files, bags or Runs that hold the true state, or from a map.

    The names are the command line's SPECs; a list as `observation` has a SPEC for each sensor.
    `control` names known commands in the same way; with it, there need be no `observation`.
    For Runs they name the arrays' columns, and default to x0, x1, ... and y0, y1, ...
    `key` names a long table's column of ids. `state_offset` seconds are added to the truth's
    stamps; by default they are estimated.

    `map` is a nav2 map's YAML file, a PCD or PLY file, or a topic of the first log. The logs are
    then localised in it, and a `state` only names the truth for `evaluate`. A lidar needs no log.
    A `teacher` is a model that finds the logs' states with its own sensors, in the same way.
    `datum` is the latitude, longitude and altitude of the origin of a state in east, north and up.
    With it, satellite fixes need no log.
    """
    require_jobs(jobs)
    settings = _config(config, method=method or None, tolerance=tolerance)
    # Another process may not find the user's classes.
    jobs = 1 if settings.sensors else jobs
    named = _joined(state), _listed(observation), _joined(motion), _joined(angles), time, key
    selection = Selection(*named, controls=_listed(control))
    if selection.controls and (selection.motion or map is not None):
        raise KbrError(NO_COMMANDS)
    given = _logs(logs, lambda log: state_file(log, selection.state))
    if (settings.features or settings.cameras) and not any(isinstance(log, Path) for log in given):
        raise KbrError(
            "the config's `features` and `cameras` are for the images in log files, and none is "
            "given; a Run's observations are features already, so apply your function to make them"
        )
    if teacher is not None and (map is not None or state_offset):
        raise KbrError("a teacher gives the states, so leave out the map and the state offset")
    origin = None if datum is None else checked_datum(datum)
    if not given and teacher is None:
        if map is None and origin:
            return datum_model(origin, selection, settings)
        if map is None:
            raise KbrError("no log was given, and no map or datum")
        if origin:
            raise KbrError(
                "only a drive shows where a map lies on the earth; give one, or leave out the datum"
            )
        return unrecorded_model(find_map(map, []), selection, settings)
    saved = None if map is None else find_map(map, [log for log in given if isinstance(log, Path)])
    # The helpers start while the logs are read.
    with helpers_for(settings, jobs):
        if teacher is not None:
            layout, runs = _taught(teacher, given, selection, settings)
        else:
            layout, runs = _read(given, saved, selection, settings, state_offset, jobs)
        if origin:
            layout = replace(layout, source=layout.source | {"datum": [*origin]})
        return fit(runs, layout, settings, jobs=jobs, progress=progress, saved=saved)


def update(
    model: Model,
    logs: Log | Iterable[Log],
    *,
    state: Names = None,
    state_offset: float | None = None,
    config: Config | PathLike | None = None,
    report: PathLike | None = None,
    redraw: bool = False,
) -> Model:
    """The model after more drives, which need no truth. The given one is not changed.

    `state` names the logs' truth, if it is to be used. With a `state`, a Run's own states are.
    `report` names an HTML file to write, which draws what changed. With `redraw`, walls of the
    model's nav2 map leave the served map once beams go through them.
    """
    from kbr_filter.updating import updater

    features, offset, runs = _config(config).features, _offset(state_offset), list[Run]()
    for log in _model_logs(logs, model):
        if isinstance(log, Run):
            runs.append(
                log if state else log.at(np.full((len(log), model.layout.space.dim), np.nan))
            )
        elif state:
            layout = with_truth(model.layout, log, _joined(state))
            runs += [each.run for each in read_runs(log, layout, features, offset)]
        else:
            runs += read_unlabelled(log, model.layout, features)
    updated, changes = updater.update(model, runs, bool(state), redraw)
    if report is not None and updated is not model:
        from kbr_filter.updating.report import write_changes

        write_changes(updated, changes, report)
    return updated


def read_log(
    path: PathLike, model: Model, *, config: Config | PathLike | None = None
) -> Iterator[Step]:
    """Stream a log's steps for `Filter.step`, with `t` in seconds since the first one."""
    return (tick.step for tick in read_ticks(path, model.layout, _config(config).features))


def evaluate(
    model: Model,
    logs: Log | Iterable[Log],
    *,
    state: Names = None,
    filters: str | Sequence[str] = FILTERS,
    initial: Any = None,
    smooth: bool = False,
    tolerance: float | None = None,
    state_offset: float | None = None,
    config: Config | PathLike | None = None,
    report: PathLike | None = None,
    jobs: int = -1,
) -> Evaluation:
    """Replay logs that hold the true state through each filter, and score the estimates.

    `state` names the logs' truth, if that is not where training's was.
    `initial` is the state at each log's start, or "truth" for the log's own first true state.
    `smooth` applies to the kbr filter. `report` names an HTML file to write.
    """
    require_jobs(jobs)
    kinds = [filters] if isinstance(filters, str) else list(dict.fromkeys(filters))
    if not kinds or not set(kinds) <= set(FILTERS):
        raise KbrError(f"filters are some of {', '.join(FILTERS)}, not {filters!r}")
    replay = Replay(
        kinds, initial, smooth, _config(config, tolerance=tolerance), _offset(state_offset)
    )
    given = _model_logs(logs, model)
    if state and (paths := [log for log in given if isinstance(log, Path)]):
        model = replace(model, layout=with_truth(model.layout, paths[0], _joined(state)))
    evaluation = replay_logs(model, given, replay, 1 if model.layout.of_kind(OWN_KIND) else jobs)
    if report is not None:
        from kbr_filter.evaluation.report import write_report

        observed = "; ".join(sensor.name for sensor in model.layout.sensors)
        note = f"Observations: {observed}. Method: {model.method}{', smoothed' * smooth}."
        note += f" The KBR filter's update is {model.update}."
        write_report(evaluation, report, note=note)
    return evaluation
