"""A model's summary as text. Files of format version 1 lack the entries that are read with get."""

import textwrap
from collections.abc import Iterator
from typing import Any

from kbr_filter.data.layout import COMMAND_KIND, Layout
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.sensors.source import is_swept, model_topics

# A place is weak if the filter was lost or out of tolerance on over this share of its steps.
WEAK_SHARE = 0.25
NAMED_PLACES = 3
CAUSES = {
    "rare": "The sensors report on very few steps. Check the topics, or add odometry.",
    "noise": "The readings are noise: they change as much from one step to the next as between "
    "distant places. Check that --observation names the right values.",
    "coverage": "Held-out parts lie far from all other training data. Record more passes over "
    "the same places.",
    "inconsistent": "The same place reads differently on different passes. Check that the logs "
    "share one map frame, that the truth is on the sensors' clock, and that the state holds all "
    "that the readings depend on, such as the heading.",
    "ambiguous": "Many places read alike, so more passes will not help. Add odometry, or a sensor "
    "that tells them apart.",
}
# For a state that is no robot's place.
OF_SYSTEMS = {
    **dict.fromkeys(
        ("unexplained", "inconsistent", "ambiguous"),
        "The readings and commands, with their history, leave much of the state open. Check that "
        "all its inputs are named, add a sensor, or record longer logs.",
    ),
    "rare": "The sensors report on very few steps. Check the columns or topics.",
    "noise": "The readings are noise. Check that --observation names the right values.",
    "coverage": "Held-out parts lie far from all other training data. Record longer logs, which "
    "pass each range of the state several times.",
}
ONCE = (
    "The logs pass most states only once, so training could not check another run. Expect larger "
    "errors. To measure them, evaluate on a second log."
)
SWEEPS = {
    1: " sweeps for {:.3f} s, and the robot's motion in that time is undone",
    -1: " sweeps for {:.3f} s from its last beam to its first, and that motion is undone",
    0: " says that it sweeps for {:.3f} s, but its scans agree best as they are",
}
ONE_PASS = (
    "The logs pass most places only once. Training checked that the sensors tell those places "
    "apart, on steps held out between others. It could not check another line, speed or day, so "
    "expect larger errors. To measure them, evaluate on a second drive."
)
ROUGH_TRUTH = (
    "The truth was off by {:.2g} m, which is more than that, so these errors are against the "
    "corrected poses. Training cannot tell how far those are from the real ones, and scores "
    "against a truth like this one will be larger."
)
NO_TRUTH = (
    "These errors are against the poses that were found in the map. Training cannot tell how "
    "far those are from the real ones: that depends on the map."
)
NO_LOG = (
    "This model finds the robot in the map. Without a log, training cannot tell how large the "
    "errors will be: they are mostly the map's. "
    "Train with a drive and this map to fit the odometry, and to add what the map lacks."
)
NO_DRIVE = (
    "This model takes each fix at its stated error, and the sensors where tf has them. Without a "
    "log, training cannot tell how large the errors will be. Train with a drive to learn how the "
    "sensors err."
)
NEW_PLACES = (
    "The logs pass most places only once, so these errors are at places that training did not "
    "see. It could not check another day."
)


def _constant(value: str | float) -> str:
    return value if isinstance(value, str) else format(value, ".0f" if value >= 1000 else ".3g")


def _constants(constants: dict[str, Any]) -> str:
    return ", ".join(f"{name} {_constant(value)}" for name, value in constants.items())


def _unit(space: StateSpace, is_located: bool) -> str:
    if space.has_position and is_located:
        return "m"
    names = ", ".join(space.names[axis] for axis in space.position)
    return f"units of {names}" if names else "rad"


def _table(validation: dict[str, dict[str, Any]]) -> list[str]:
    columns = {
        "rmse": ("RMSE", ".3g"),
        "median": ("median", ".3g"),
        "lost": ("lost", ".1%"),
        "rmse_localised": ("RMSE if not lost", ".3g"),
        "tolerance": ("tolerance", ".3g"),
        "steps": ("steps", "d"),
    }
    shown = {key: column for key, column in columns.items() if key in validation["kbr"]}
    rows = [["filter", *(title for title, _ in shown.values())]]
    for name, scores in validation.items():
        cells = ((scores[key], style) for key, (_, style) in shown.items())
        rows.append([name, *("-" if each is None else format(each, to) for each, to in cells)])
    widths = [max(map(len, column)) + 3 for column in list(zip(*rows, strict=True))[1:]]
    return [name.ljust(6) + "".join(map(str.rjust, cells, widths)) for name, *cells in rows]


def _weakest(places: dict[str, Any]) -> str:
    ranked = sorted(zip(places["lost"], places["centres"], strict=True), reverse=True)
    weak = [", ".join(f"{value:.1f}" for value in at) for share, at in ranked if share > WEAK_SHARE]
    if not weak:
        return ""
    return (
        f"It is weak at {len(weak)} of {len(ranked)} places, most of all near "
        f"({', '.join(places['axes'])}) = ({'), ('.join(weak[:NAMED_PLACES])}). "
        "`evaluate --report` draws them."
    )


def _verdict(space: StateSpace, summary: dict[str, Any], is_located: bool) -> list[str]:
    unit = _unit(space, is_located)
    cause = (CAUSES if is_located else OF_SYSTEMS).get(summary.get("cause") or "", "")
    when = "Once it has found the robot on a drive" if is_located else "On a log"
    if summary["validation"]["kbr"]["poor"]:
        guess = f"a blind guess is off by {summary['spread']:.3g} {unit}"
        return [f"This model is poor, so it will say `lost`: {guess}. {cause}"]
    paragraphs = [f"This model is weak. {cause}"] if cause else []
    if (forecast := summary.get("forecast")) and forecast["errors"]:
        median, most = forecast["errors"]
        paragraphs.append(
            f"{when} like these, expect `lost` on "
            f"{forecast['lost']:.0%} of the steps. Of the rest, half should be within {median:.2g} "
            f"{unit}, and 95% within {most:.2g} {unit}."
        )
        if (truth := summary.get("truth")) and truth["moved"] is None:
            paragraphs.append(NO_TRUTH)
        elif truth and truth["moved"] > median:
            paragraphs.append(ROUGH_TRUTH.format(truth["moved"]))
    if not is_located:
        return paragraphs + [ONCE] * bool(summary.get("one_pass"))
    if summary.get("one_pass"):
        paragraphs.append(ONE_PASS)
    elif summary.get("new_places"):
        paragraphs.append(NEW_PLACES)
    if places := summary.get("places"):
        paragraphs.append(_weakest(places))
    return list(filter(None, paragraphs))


def _truth_notes(source: dict[str, Any]) -> Iterator[str]:
    if source.get("has_teacher"):
        yield "as a teacher found it, whose own errors come on top of these"
    if origin := source.get("state", {}).get("origin"):
        latitude, longitude, _ = origin
        yield f"in metres east and north of latitude {latitude:.8f}, longitude {longitude:.8f}"
    if offset := source.get("clock_offset"):
        yield f"with a clock offset of {offset:+.2f} s"
    if degrees := source.get("degrees"):
        yield f"with {', '.join(degrees)} converted from degrees to radians"


def _timing_notes(layout: Layout) -> Iterator[str]:
    source = layout.source
    found = (source.get(name, ()) for name in ("observations", "delays", "lags"))
    for sensor, entry, delay, lag in zip(layout.sensors, *found, strict=False):
        if is_swept(entry) and (seconds := entry["decoder"]["settings"].get("seconds")):
            yield sensor.name + SWEEPS[entry["decoder"]["settings"]["order"]].format(abs(seconds))
        if delay:
            when = f"{abs(delay):.3f} s {'late' if delay > 0 else 'early'}"
            yield f"{sensor.name} is stamped {when}; the filter makes up for that delay"
        if lag:
            how = f"{'lags' if lag > 0 else 'leads'} the state by {abs(lag):.2f} s"
            remedy = f"if the truth's clock is off, give --state-offset {lag:.2f}"
            yield f"{sensor.name} {how}, which is taken as its nature; {remedy}"


def _indented(title: str, text: str) -> str:
    wrapper = textwrap.TextWrapper(100, title.ljust(13), " " * 13, break_long_words=False)
    wrapper.break_on_hyphens = False
    return wrapper.fill(text)


def _channels(groups: dict[str, str]) -> Iterator[str]:
    for verdict, names in sorted(groups.items(), key=lambda group: group[0] != "used"):
        title, text = ("uses", names) if verdict == "used" else ("left out", f"{names}: {verdict}")
        yield _indented(title, text)


def _memory(summary: dict[str, Any]) -> Iterator[str]:
    if (steps := summary["constants"]["kbr"].get("memory")) is not None:
        span = f"time constants of up to {steps:g} steps, or {steps * summary['period']:.3g} s"
        yield f"memory       {span if steps else 'none'}"


def _of_a_map(layout: Layout, update: str, size: list[float], resolution: float) -> list[str]:
    topics = model_topics(layout)
    motion = "a decaying velocity" if layout.motion == "none" else "odometry, with a safe noise"
    return [
        f"state        {', '.join(layout.space.names)}",
        f"map          {size[0]:g} m by {size[1]:g} m, in cells of {resolution:g} m",
        f"observation  {', '.join(sensor.name for sensor in layout.sensors)}, mounted as tf says",
        _indented("types", ", ".join(f"{topic} is a {kind}" for topic, kind in topics.items())),
        f"motion       {motion}",
        _indented("update", update),
    ]


def _of_a_datum(
    layout: Layout, update: str, latitude: float, longitude: float, altitude: float
) -> list[str]:
    topics = model_topics(layout)
    origin = f"latitude {latitude:.8f}, longitude {longitude:.8f}, altitude {altitude:g} m"
    return [
        f"state        {', '.join(layout.space.names)}",
        _indented("", f"in metres east, north and up of {origin}"),
        _indented("types", ", ".join(f"{topic} is a {kind}" for topic, kind in topics.items())),
        _indented("update", update),
    ]


def describe_update(updates: dict[str, Any]) -> str:
    """What the latest one changed."""
    (used, steps), (lost, now_lost), misfits = (updates[key] for key in ("steps", "lost", "misfit"))
    source = "the truth" if updates["has_truth"] else "the smoother"
    measure = "error, in tolerances," if updates["has_truth"] else "mean novelty"
    last = f"last on {used} of {steps} steps, at states from {source}"
    lines = {
        "updated": f"{updates['count']} time(s); {last}",
        **updates["notes"],
        "held out": f"lost on {lost:.0%} of the steps before and {now_lost:.0%} after; "
        f"{measure} {misfits[0]:.2f} before and {misfits[1]:.2f} after",
    }
    return "\n".join(_indented(*each) for each in lines.items())


def describe(
    layout: Layout, summary: dict[str, Any], update: str, is_located: bool, advice: str = ""
) -> str:
    """What to expect comes first. Any `advice` follows, and the constants are then left out."""
    if "datum" in summary:
        verdict, facts = [NO_DRIVE], _of_a_datum(layout, update, *summary["datum"])
    elif "map" in summary:
        verdict, facts = [NO_LOG], _of_a_map(layout, update, **summary["map"])
    else:
        verdict, facts = (
            _verdict(layout.space, summary, is_located),
            _of_logs(layout, summary, update, is_located, not advice),
        )
    later = summary.get("updates", {})
    parts = [
        *(textwrap.fill(each, 100) for each in verdict),
        advice,
        "\n".join(facts),
        describe_update(later) if "notes" in later else "",
    ]
    return "\n\n".join(filter(None, parts))


def _of_logs(
    layout: Layout, summary: dict[str, Any], update: str, is_located: bool, has_constants: bool
) -> list[str]:
    own, baselines = (_constants(summary["constants"][name]) for name in ("kbr", "baselines"))
    names = [each.name + f" ({each.width})" * bool(each.width) for each in layout.sensors]
    first = len(names) - len(layout.of_kind(COMMAND_KIND))
    sensors, commands = ", ".join(names[:first]) or "none", ", ".join(names[first:])
    motion = "learned" if layout.motion == "none" else f"odometry ({layout.motion})"
    parts = (
        f"{summary['folds']} held-out parts of the logs, with each "
        f"{'search' if is_located else 'start'} from nothing"
    )
    parts = (
        "held-out steps in the middle of a log, from the true pose"
        if summary.get("from_truth")
        else parts
    )
    corrections = (summary.get("truth") or {}).get("notes", ())
    return [
        f"state        {', '.join(layout.space.names)}",
        *(_indented("", note) for note in (*_truth_notes(layout.source), *corrections)),
        f"observation  {sensors}"
        + f", as {summary['features']} features" * bool(summary["features"]),
        *(_indented("", note) for note in summary.get("notes", ())),
        *(_indented("", note) for note in _timing_notes(layout) if is_located),
        *_channels(summary.get("channels", {})),
        *[f"control      {commands}"] * bool(commands),
        *_memory(summary),
        _indented("motion", summary.get("motion") or motion),
        f"training     {summary['samples']} samples from {summary['runs']} run(s), "
        f"one per {summary['period']:.3g} s",
        _indented("update", update),
        f"method       {summary['method']}" + f": {own}" * has_constants,
        *[f"baselines    {baselines}"] * has_constants,
        "",
        f"Errors in {_unit(layout.space, is_located)}, on {parts}:",
        "",
        *_table(summary["validation"]),
    ]
