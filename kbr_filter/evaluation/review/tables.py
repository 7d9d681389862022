"""A row for each log, and their total."""

from kbr_filter.evaluation.review.findings import Facts
from kbr_filter.filters.status import COASTING, LOST, OK

NOTHING = "-"


def _cells(name: str, shares: Facts, logs: list[Facts]) -> dict[str, str]:
    lost = [each["seconds"] for log in logs for each in log["lost_stretches"]]
    compared = [log["comparison"] for log in logs if log["comparison"]]
    steps, differing = (sum(each[key] for each in compared) for key in ("steps", "differing"))
    return {
        "log": name,
        "steps": f"{shares['steps']:,}",
        "time (s)": f"{shares['seconds']:,.0f}",
        "way (m)": NOTHING if shares["distance"] is None else f"{shares['distance']:,.0f}",
        **{word: f"{shares[word]:.1%}" for word in (OK, COASTING, LOST)},
        "times lost": str(len(lost)),
        "longest (s)": f"{max(lost, default=0):.1f}",
        "other differs": f"{differing / steps:.1%}" if steps else NOTHING,
    }


def summary_cells(facts: Facts) -> list[list[str]]:
    """The headings come first. A column that says nothing is left out."""
    rows = [_cells(each["log"], each, [each]) for each in facts["logs"]]
    rows += [_cells("total", facts["total"], facts["logs"])] * (len(rows) > 1)
    headings = [name for name in rows[0] if any(row[name] != NOTHING for row in rows)]
    return [headings, *([row[name] for name in headings] for row in rows)]
