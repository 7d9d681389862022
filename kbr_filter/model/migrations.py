"""Brings an older model file to today's format. A step may add arrays, and changes none."""

from typing import Any

import numpy as np

from kbr_filter.arrays import Array

Tree = dict[str, Any]


def _part(kind: str, source: Tree, *names: str, **more: Any) -> Tree:
    return {"type": kind, **{name: source[name] for name in names}, **more}


def _local_filter(old: Tree) -> tuple[Tree, Tree | None, Tree | None]:
    """A version 1 belief, then the samples' features and the field that it held."""
    cloud = old if old["type"] == "CloudModel" else None
    inner = old["tracker"] if cloud else old
    tracker = inner if inner["type"] == "TrackerModel" else None
    samples = inner["samples"] if tracker else inner
    belief = _part(old["type"], samples, "motion", "states", "velocities")
    features = likelihood = None
    if cloud:
        belief |= {"count": cloud["count"], "floor": cloud["floor"]}
    else:
        features = _part("SampleFeatures", samples, "features", "gains")
        names = "period", "targets", "shares", "active", "ridge"
        belief["transfer"] = _part("Transfer", samples, *names, travels=None)
    if tracker:
        belief["radii"] = tracker["radii"]
        likelihood = _part(
            "FieldLikelihood",
            tracker,
            *("field", "scales", "noise", "caution", "temper", "reach"),
            space=samples["motion"]["space"],
            voxel=cloud["voxel"] if cloud else 1.0,
        )
    return belief, features, likelihood


def _tolerance(summary: Tree, name: str) -> float:
    """As training sets it now, with three medians for the 90th percentile that was not kept."""
    usual = 3 * summary["validation"][name]["median"] + 1e-6 * summary["spread"]
    # A belief as wide as the whole area must be lost, however large the errors were.
    return float(min(5 * usual, 2**0.5 * summary["spread"]))


def _to_version_2(model: Tree, _: dict[str, Array]) -> Tree:
    """What belongs to the sensors moves from the belief into their kernel."""
    if model["kbr"]["type"] == "PaperModel":
        belief, features, likelihood = model["kbr"] | {"travels": None, "recentred": []}, None, None
    else:
        belief, features, likelihood = _local_filter(model["kbr"])
    projections = [each | {"is_direction": False} for each in model["encoder"]["projections"]]
    encoder = model["encoder"] | {"projections": projections}
    kernel = _part("VectorKernel", model, encoder=encoder, samples=features, likelihood=likelihood)
    calibrations = [
        each
        | {"novelty_limits": [each["novelty_limit"]], "fading": 0.0, "novelty_floor": None}
        | {"tolerance": _tolerance(model["summary"], name)}
        for each, name in zip(model["calibrations"], ("kbr", "ekf", "ukf"), strict=True)
    ]
    sensors = [each | {"geometry": {}} for each in model["layout"]["sensors"]]
    return model | {
        "layout": model["layout"] | {"sensors": sensors},
        "kbr": belief,
        "kernels": [kernel],
        "calibrations": calibrations,
    }


def _to_version_3(model: Tree, arrays: dict[str, Array]) -> Tree:
    """A scanner may come with a map, and with a mount in each scan."""
    arrays["no points"] = np.empty((0, 2))

    def lidar(old: Tree) -> Tree:
        fans = [each | {"is_placed": False} for each in old["fans"]]
        walls = old["walls"] | {"blurs": "no points"}
        return old | {"fans": fans, "walls": walls, "grid_map": None}

    kernels = [lidar(each) if each["type"] == "LidarKernel" else each for each in model["kernels"]]
    return model | {"kernels": kernels}


MIGRATIONS = {1: _to_version_2, 2: _to_version_3}


def migrated(model: Tree, version: int, arrays: dict[str, Array]) -> Tree:
    while version in MIGRATIONS:
        model, version = MIGRATIONS[version](model, arrays), version + 1
    return model
