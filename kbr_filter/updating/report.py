"""What an update changed, as one HTML file."""

from collections.abc import Mapping
from html import escape

from kbr_filter.base.files import PathLike
from kbr_filter.evaluation.figures import changed_places
from kbr_filter.evaluation.report import figure_html, write_page
from kbr_filter.model.description import describe_update
from kbr_filter.model.model import Model
from kbr_filter.sensors.revision import Change
from kbr_filter.updating.routes import shown_axes

CAPTION = "The model’s {}: what came, what went, what was seen again, and what was not seen."


def write_changes(model: Model, changes: Mapping[str, Change], path: PathLike) -> None:
    space, body = (
        model.kbr.space,
        [f"<pre>{escape(describe_update(model.summary['updates']))}</pre>"],
    )
    names = [space.names[axis] + " (m)" * space.has_position for axis in shown_axes(space)]
    for part, change in (each for each in changes.items() if any(map(len, each[1][1:]))):
        figure = figure_html(changed_places(names, change), "Changes", CAPTION.format(part))
        body += [f"<h2>{part.capitalize()}</h2>", figure]
    write_page(path, "Update", body)
