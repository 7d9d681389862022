"""The evaluation as one HTML file that needs no other file, script or network."""

import base64
import io
import math
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from pathlib import Path

from matplotlib.figure import Figure

from kbr_filter.base.files import PathLike, atomic_write
from kbr_filter.evaluation.figures import coordinates, error_history, trajectories, weak_places
from kbr_filter.evaluation.metrics import Evaluation

# A fleet's other logs get their table alone.
PLOTTED_LOGS = 12
KEY = (
    "Errors are distances from the truth, over the steps that have it; “deg” columns are rotation "
    "errors. “In ellipse” is the share of steps whose 95% ellipse holds the truth, and "
    "should be near 95%. “Step µs” is the median time of a step. "
    "The row with the lowest RMSE is shaded."
)
TRAJECTORY_CAPTION = (
    "The truth (black) and each filter’s estimate (colour), over the states that training covers "
    "(grey). Crosses mark estimates whose status is lost."
)
COORDINATES_CAPTION = (
    "The truth (black), each filter’s estimate (colour), and the first filter’s 95% band. Dashed "
    "lines are the ends of the range that training covers."
)
WALLS_CAPTION = " Behind them are the learned walls (dark) and free space (pale)."
PLACES_CAPTION = (
    "From training, not from the logs above: the KBR filter’s error on held-out steps, by place. "
    "Red rings mark where it was often lost or out of tolerance. Drive those places again."
)
ERROR_CAPTION = (
    "The error (line) and the reach of the filter’s own 95% ellipse (band), on a logarithmic "
    "scale. A red strip at the top marks the stretches where the status is lost."
)


def table_html(headings: Sequence[str], rows: Iterable[Sequence[str]], shaded: int = -1) -> str:
    """The first cell heads its row."""
    head = "".join(f'<th scope="col">{escape(heading)}</th>' for heading in headings)
    body = "".join(
        f'<tr class="{"best" if at == shaded else "other"}"><th scope="row">{escape(name)}</th>'
        f"{''.join(f'<td>{escape(cell)}</td>' for cell in cells)}</tr>"
        for at, (name, *cells) in enumerate(rows)
    )
    table = f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
    return f'<div class="wide">{table}</div>'


def _table(evaluation: Evaluation) -> str:
    headings, *rows = evaluation.cells()
    rmse = [each["rmse"] for each in evaluation.scores.values()]
    best = min(range(len(rmse)), key=lambda at: math.inf if rmse[at] is None else rmse[at] or 0.0)
    return table_html([*headings[:-1], "step µs"], rows, best)


def figure_html(figure: Figure, description: str, caption: str) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=150, metadata={"Software": None})
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    return (
        f'<figure><div class="wide"><img src="{source}" alt="{description}"></div>'
        f"<figcaption>{caption}</figcaption></figure>"
    )


def _sections(evaluation: Evaluation) -> Iterator[str]:
    logs = evaluation.by_log()
    for index, (name, one) in enumerate(logs):
        yield f"<h2>{escape(name)}</h2>"
        if len(logs) > 1:
            yield _table(one)
        tracks = {kind: each[0] for kind, each in one.tracks.items() if len(each[0].t)}
        if tracks and index < PLOTTED_LOGS:
            if evaluation.in_metres:
                paths = trajectories(
                    one.space, tracks, evaluation.training_states, evaluation.occupancy
                )
                caption = TRAJECTORY_CAPTION + WALLS_CAPTION * (evaluation.occupancy is not None)
                yield figure_html(paths, "Trajectories", caption)
            else:
                lines = coordinates(one.space, tracks, evaluation.training_states)
                yield figure_html(lines, "Each coordinate over time", COORDINATES_CAPTION)
            history = error_history(one.space, tracks, evaluation.in_metres)
            yield figure_html(history, "Error over time", ERROR_CAPTION)
    if places := evaluation.places:
        yield "<h2>Where the model is weak</h2>"
        figure = weak_places(
            evaluation.space, places, evaluation.training_states, evaluation.occupancy
        )
        yield figure_html(figure, "Held-out error by place", PLACES_CAPTION)


def report_body(evaluation: Evaluation, note: str = "") -> list[str]:
    first = next(iter(evaluation.scores.values()))
    count = len(next(iter(evaluation.tracks.values())))
    facts = (
        f"State: {', '.join(evaluation.space.names)}. {note} {count} log{'s' * (count != 1)}, "
        f"{first['steps']:,} steps, {first['steps_with_truth']:,} of them with truth."
    )
    note, key = (f'<p class="note">{each}</p>' for each in (escape(facts), KEY))
    return [note, _table(evaluation), key, *_sections(evaluation)]


def write_report(evaluation: Evaluation, path: PathLike, note: str = "") -> None:
    write_page(path, "Evaluation", report_body(evaluation, note))


def write_page(path: PathLike, title: str, body: list[str]) -> None:
    page = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title>",
        f"<style>\n{Path(__file__).with_suffix('.css').read_text(encoding='utf-8')}</style>",
        f"</head>\n<body>\n<h1>{escape(title)}</h1>",
        *body,
        "</body>\n</html>\n",
    ]
    with atomic_write(path) as temporary:
        temporary.write_text("\n".join(page), encoding="utf-8", errors="replace")
