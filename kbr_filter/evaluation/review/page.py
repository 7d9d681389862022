"""The findings as tables, for a terminal and for one HTML file."""

from collections.abc import Iterator, Sequence
from datetime import datetime, timezone
from html import escape

from kbr_filter.base.files import PathLike
from kbr_filter.evaluation.figures import coordinates
from kbr_filter.evaluation.report import PLOTTED_LOGS, figure_html, table_html, write_page
from kbr_filter.evaluation.review.drive import APART, TURNED, Drive
from kbr_filter.evaluation.review.figures import Plan, history
from kbr_filter.evaluation.review.findings import Facts
from kbr_filter.evaluation.review.tables import NOTHING, summary_cells
from kbr_filter.model.model import Model
from kbr_filter.sensors.revision import Change

# Only the longest stretches get their number on a map.
MOST_MARKS = 25
# Earlier stamps are a simulator's or an uptime, and later ones no date.
DATES = 1e9, 1e10
INTRODUCTION = "No truth was used: each status is the filter’s own judgement."
PATH = "The path, by status. Numbers are those of the lost stretches. A lost pose may be anywhere."
CHANGES = (
    "From the latest trusted scan of each place: things that the map lacks, and walls of the map "
    "that beams went through. Someone who stood still, a door and glass show too."
)
NOVELTY = "How unlike the model the readings were, where the filter was not lost. Above 1 is lost."
BESIDE = (
    f"Poses differ from {APART} m or {TURNED} rad on, and are compared where this filter is not "
    "lost. Neither is the truth. The scans are scored as this filter scores them, which favours it."
)
HISTORY = "Red stretches are lost, and amber ones coasting."
COORDINATES = "Each estimate with its 95% band. Dashed lines end the range that training covers."

Row = tuple[str, Facts]


def _note(text: str) -> str:
    return f'<p class="note">{escape(text)}</p>'


def _place(each: Facts) -> str:
    return ", ".join(f"{value:.1f}" for value in each["place"] or ()) or NOTHING


def _date(stamp: float) -> str:
    if not DATES[0] < stamp < DATES[1]:
        return f"{stamp:.1f}"
    return f"{datetime.fromtimestamp(stamp, timezone.utc):%Y-%m-%d %H:%M:%S} UTC"


def _marks(rows: Sequence[Facts]) -> dict[int, list[float]]:
    ranked = sorted(enumerate(rows, 1), key=lambda pair: -pair[1].get("seconds", 0))
    return {number: each["place"] for number, each in ranked[:MOST_MARKS] if each["place"]}


def _stretch_table(rows: Sequence[Row], headings: list[str], cells: list[list[str]]) -> str:
    table = [["no.", "log", "from (s)", "stamp", "for (s)", "place (m)", *headings]]
    for number, ((log, each), more) in enumerate(zip(rows, cells, strict=True), 1):
        when = f"{each['start']:.1f}", _date(each["stamp"]), f"{each['seconds']:.1f}"
        table.append([str(number), log, *when, _place(each), *more])
    if len({log for log, _ in rows}) == 1:
        table = [[each[0], *each[2:]] for each in table]
    return table_html(table[0], table[1:])


def _lost(facts: Facts, plan: Plan | None) -> Iterator[str]:
    rows = [(log["log"], each) for log in facts["logs"] for each in log["lost_stretches"]]
    if plan:
        yield figure_html(plan.statuses(_marks([each for _, each in rows])), "The path", PATH)
    yield "<h2>Lost stretches</h2>"
    if not rows:
        yield "<p>There are none.</p>"
        return
    yield _stretch_table(rows, ["reason"], [[each["reason"]] for _, each in rows])
    if plan:
        yield _note("A place is the last known one; at a log’s start, where the robot was found.")
    if len(facts["logs"]) > 1 and facts["weak_places"]:
        yield "<h2>Weak places</h2>"
        yield table_html(
            ["place (m)", "times lost", "in logs", "for (s)"],
            (
                [_place(each), str(each["stretches"]), str(each["logs"]), f"{each['seconds']:.1f}"]
                for each in facts["weak_places"]
            ),
        )


def _fit(facts: Facts, plan: Plan, change: Change | None) -> Iterator[str]:
    if change is None:
        yield "<h2>Where the readings fit</h2>"
        yield figure_html(plan.novelty(), "Novelty by place", NOVELTY)
        return
    came, went, places = facts["map"].values()
    yield "<h2>Where the map no longer fits</h2>"
    yield f"<p>About {came:.0f} m of outline came, and {went:.0f} m went.</p>"
    yield figure_html(plan.changes(change, _marks(places)), "What came and went", CHANGES)
    if places:
        yield table_html(
            ["no.", "place (m)", "came (m)", "went (m)"],
            (
                [str(number), _place(each), f"{each['came']:.1f}", f"{each['went']:.1f}"]
                for number, each in enumerate(places, 1)
            ),
        )


def _beside(facts: Facts, plan: Plan) -> Iterator[str]:
    compared = {log["log"]: log["comparison"] for log in facts["logs"] if log["comparison"]}
    if not compared:
        return
    rows = [(log, each) for log, own in compared.items() for each in own["stretches"]]
    sources = " and ".join(sorted({own["source"] for own in compared.values()}))
    yield f"<h2>Beside {escape(sources)}</h2>"
    yield figure_html(plan.beside(_marks([each for _, each in rows])), "Both paths", BESIDE)
    cells = [
        [f"{each['metres']:.2f}", f"{each['degrees']:.0f}", each["fits_better"] or NOTHING]
        for _, each in rows
    ]
    headings = ["up to (m)", "up to (°)", "fits the scans better"]
    yield _stretch_table(rows, headings, cells) if rows else "<p>No compared step differs.</p>"


def _topic_cells(topic: str, pace: Facts) -> list[str]:
    longest = max(pace["gaps"], key=lambda each: each["seconds"], default=None)
    return [
        topic,
        f"{pace['count']:,}",
        f"{pace['rate']:.1f}" if pace["rate"] else NOTHING,
        str(len(pace["gaps"])),
        f"{longest['seconds']:.2f} s, from {longest['start']:.1f} s" if longest else NOTHING,
    ]


def _logs(model: Model, drives: Sequence[Drive], has_plan: bool) -> Iterator[str]:
    space, headings = model.layout.space, ["topic", "messages", "rate (Hz)", "gaps", "longest gap"]
    yield "<h2>Time and topics</h2>"
    for at, drive in enumerate(drives):
        yield f"<details{' open' * (not at)}><summary>{escape(drive.name)}</summary>"
        if at < PLOTTED_LOGS:
            if not has_plan:
                lines = coordinates(space, {"estimate": drive.track}, model.training_states)
                yield figure_html(lines, "Each coordinate over time", COORDINATES)
            yield figure_html(history(space, drive, " (m)" * has_plan), "Over time", HISTORY)
        yield table_html(headings, (_topic_cells(*each) for each in drive.topics.items()))
        yield "</details>"


def write_review(
    path: PathLike, model: Model, drives: Sequence[Drive], facts: Facts, change: Change | None
) -> None:
    has_plan, (headings, *rows) = facts["total"]["distance"] is not None, summary_cells(facts)
    plan = Plan(model.layout.space, drives, model.occupancy()) if has_plan else None
    body = [
        _note(f"Filtered with {facts['model']}. {INTRODUCTION}"),
        table_html(headings, rows, len(drives)),
        *_lost(facts, plan),
        *([*_fit(facts, plan, change), *_beside(facts, plan)] if plan else ()),
        *_logs(model, drives, has_plan),
    ]
    write_page(path, "Drive report", body)
