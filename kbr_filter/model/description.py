"""A model's summary as text."""

from typing import Any

from kbr_filter.data import Layout


def _constant(value: str | float) -> str:
    return value if isinstance(value, str) else format(value, ".0f" if value >= 1000 else ".3g")


def _constants(constants: dict[str, Any]) -> str:
    return ", ".join(f"{name} {_constant(value)}" for name, value in constants.items())


def describe(layout: Layout, summary: dict[str, Any]) -> str:
    sensors = ", ".join(f"{sensor.name} ({sensor.width})" for sensor in layout.sensors)
    lines = [
        f"state        {', '.join(layout.space.names)}",
        f"observation  {sensors}"
        + f", as {summary['features']} features" * bool(summary["features"]),
        *(f"             {note}" for note in summary.get("notes", ())),
        f"motion       {'learned' if layout.motion == 'none' else f'odometry ({layout.motion})'}",
        f"training     {summary['samples']} samples from {summary['runs']} run(s), "
        f"one per {summary['period']:.3g} s",
        f"method       {summary['method']}: {_constants(summary['constants']['kbr'])}",
        f"baselines    {_constants(summary['constants']['baselines'])}",
        "",
        f"Error on {summary['folds']} held-out parts of the logs, each started from nothing",
        "('covered' is the RMSE at places that the other parts come near):",
        "",
        f"{'filter':<8}{'RMSE':>10}{'covered':>10}{'median':>10}{'steps':>8}",
    ]
    lines += [
        f"{name:<8}{scores['rmse']:>10.3g}{scores['rmse_covered']:>10.3g}"
        f"{scores['median']:>10.3g}{scores['steps']:>8}"
        for name, scores in summary["validation"].items()
    ]
    if summary["validation"]["kbr"]["poor"]:
        consequence = ", so it will say `lost`" if layout.space.has_position else ""
        lines += [
            "",
            f"This model is poor{consequence}: a blind guess is off by {summary['spread']:.3g}.",
            "Record more passes over the same places, or add a sensor that tells them apart.",
        ]
    elif summary.get("one_pass"):
        lines += [
            "",
            "The logs pass most places only once. Training checked that the sensors tell those",
            "places apart, on steps held out between others. It could not check another line,",
            "speed or day, so expect larger errors. To measure them, evaluate on a second drive.",
        ]
    return "\n".join(lines)
