"""Brings an older model file to today's format. A step may add arrays, and changes none."""

from typing import Any

import numpy as np

from kbr_filter.base.arrays import Array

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


def _on_transfer(old: Tree | None) -> Tree | None:
    if old is None:
        return None
    transition = _part("Transfer", old, "period", "targets", "shares", "travels")
    return _part("Sampling", old, "active", "ridge", transition=transition, blur=None)


def _on_passes(old: Tree, active: int) -> Tree:
    names = "period", "bounds", "clock", "arc", "course", "links", "link_shares"
    transition = _part("Passes", old, *names)
    return _part(
        "Sampling", old, transition=transition, active=active, ridge=0.0, blur=old["floor"]
    )


def _frame_cloud(old: Tree, arrays: dict[str, Array]) -> Tree:
    space, scales = old["motion"]["space"], arrays[old["scales"]]
    is_turn = np.isin(space["names"], space["angles"])
    heading, cruise = np.array([np.cos(old["ahead"]), np.sin(old["ahead"])]), np.zeros(3)
    cruise[~is_turn] = heading * scales[~is_turn][0] / old["period"]
    arrays.update(cruise=cruise, radii=scales * np.where(is_turn, 0.2, 1.0))
    parts = {"guide": _on_passes(old, 32), "blur": old["cloud_floor"], "floor": 1e-3}
    return _part("ParticleModel", old, "count", radii="radii", cruise="cruise", **parts)


def _one_of_three(old: Tree, arrays: dict[str, Array]) -> Tree:
    """A version 2 belief as samples, particles or Gaussians, without its route."""
    if old["type"] == "SampleModel":
        return _part("SampleModel", old, sampling=_on_transfer(old["transfer"]), rule=None)
    if old["type"] == "FrameModel":
        return _part("SampleModel", old, sampling=_on_passes(old, 64), rule=None)
    if old["type"] == "TrackerModel":
        return _part("GaussianModel", old, "radii", guide=_on_transfer(old["transfer"]), rule=None)
    if old["type"] == "CloudModel":
        unused = dict.fromkeys(("guide", "blur", "cruise"))
        return _part("ParticleModel", old, "radii", "count", "floor", **unused)
    return _frame_cloud(old, arrays)


def _by_tf(fan: Tree, sensors: list[Tree]) -> Tree:
    """A scanner follows tf if its training log had the mount."""
    ends = np.cumsum([each["width"] for each in sensors])
    at = int(np.searchsorted(ends, fan["start"], "right"))
    if "mount" not in (geometry := sensors[at]["geometry"]):
        return {"slot": 0, "stated": []}
    before = sum(each["geometry"].get("kind") == "scan" for each in sensors[:at])
    (x, y, yaw), sign = geometry["mount"], -1 if geometry.get("upside_down") else 1
    angles = yaw + sign * geometry["angle_min"], sign * geometry["angle_increment"]
    return {"slot": int(ends[-1]) + 4 * before, "stated": [x, y, *angles]}


def _to_version_3(model: Tree, arrays: dict[str, Array]) -> Tree:
    """Six beliefs become three. A scanner may come with a map, and with a mount in each scan.

    A camera's cells may be packed.
    """
    if (belief := model["kbr"])["type"] != "PaperModel":
        route = _part("", belief, "motion", "states", "velocities")
        belief = route | _one_of_three(belief, arrays)
    arrays["no points"] = np.empty((0, 2))

    def lidar(old: Tree) -> Tree:
        fans = [each | _by_tf(each, model["layout"]["sensors"]) for each in old["fans"]]
        walls = old["walls"] | {"blurs": "no points"}
        return old | {"fans": fans, "walls": walls, "grid_map": None}

    def vectors(old: Tree) -> Tree:
        projections = [each | {"mean_frame": None} for each in old["encoder"]["projections"]]
        return old | {"encoder": old["encoder"] | {"projections": projections}}

    def camera(old: Tree) -> Tree:
        return old | {"width": len(arrays[old["mean"]])}

    steps = {"LidarKernel": lidar, "VectorKernel": vectors, "CameraKernel": camera}
    return model | {"kernels": [steps[own["type"]](own) for own in model["kernels"]], "kbr": belief}


def _renamed(tree: Any) -> Any:
    if isinstance(tree, list):
        return [*map(_renamed, tree)]
    if not isinstance(tree, dict):
        return tree
    names = {"fans": "lasers", "nearness": "inverse_depth", "doubt": "sigma", "doubts": "sigmas"}
    return {names.get(name, name): _renamed(part) for name, part in tree.items()}


def _unpacked_cameras(source: Tree) -> None:
    for entry in source.get("observations", ()):
        camera = entry.get("camera") or entry.get("decoder", {}).get("settings", {})
        if "gradients" in camera.get("descriptor", "") and not camera["custom"]:
            camera.update(descriptor="gradients", count=0)


def _unpacked(model: Tree, arrays: dict[str, Array]) -> None:
    """Cameras and 3-D lidars give up their channels, and the others' close up."""
    sensors, encoder = model["layout"]["sensors"], model["kernels"][0]["encoder"]
    kinds, widths = zip(
        *((own["geometry"].get("kind"), own["width"]) for own in sensors), strict=True
    )
    if sum(widths) != len(offsets := arrays[encoder["offsets"]]):
        raise ValueError("the sensors' widths do not add up")
    owners = np.repeat(np.arange(len(sensors)), widths)
    is_kept = np.array([kind not in ("camera", "cloud") for kind in kinds])[owners]
    places = np.cumsum(is_kept) - 1

    def store(part: Tree, field: str, values: Array) -> None:
        part[field] = name = f"unpacked {len(arrays)}"
        arrays[name] = values

    for projection in encoder["projections"]:
        channels = arrays[projection["channels"]]
        projection["sensor"] = int(owners[channels[0]])
        if not is_kept[channels[0]] and projection["mean_frame"] is None:
            store(projection, "mean_frame", offsets[channels])
        store(projection, "channels", places[channels[is_kept[channels]]])
    store(encoder, "direct", places[arrays[encoder["direct"]]])
    for field in ("offsets", "gains"):
        store(encoder, field, arrays[encoder[field]][is_kept])
    for kernel in model["kernels"]:
        if "start" in kernel:
            kernel["sensor"] = int(owners[kernel["start"]])
        if "frames" in kernel:
            kernel["frames"]["offsets"] = []
            kernel["frames"]["sensors"] = [at for at, kind in enumerate(kinds) if kind == "cloud"]
        for laser in kernel.get("lasers", ()):
            laser["start"] = int(places[laser["start"]])
            laser["slot"] -= int((~is_kept).sum()) * bool(laser["slot"])
    for at in np.unique(owners[~is_kept]):
        sensors[at]["width"] = 0
    _unpacked_cameras(model["layout"]["source"])


def _to_version_4(model: Tree, arrays: dict[str, Array]) -> Tree:
    """A poor model is lost whatever its state. Odometry that was never fitted follows tf.

    A map keeps what its owner drew apart from what scans added. Some fields have new names.
    Nothing is packed into channels, and particles may have a rule.
    """
    model["kernels"] = _renamed(model["kernels"])
    _unpacked(model, arrays)
    if rule := model["kbr"].setdefault("rule", None):
        rule["errors"] = None
    model["kbr"]["imu"] = model["baseline"]["imu"] = None
    summary, source = model["summary"], model["layout"]["source"]
    scores = summary.get("validation", {}).values()
    for calibration, own in zip(model["calibrations"], scores, strict=False):
        calibration["trusted"] &= not own["poor"]
    for kernel in (each for each in model["kernels"] if each["type"] == "LidarKernel"):
        kernel["drawing"] = None
    if "map" in summary and source["motion"]:
        source["motion"]["follows_tf"] = True
    return model


MIGRATIONS = {1: _to_version_2, 2: _to_version_3, 3: _to_version_4}


def migrated(model: Tree, version: int, arrays: dict[str, Array]) -> Tree:
    while version in MIGRATIONS:
        model, version = MIGRATIONS[version](model, arrays), version + 1
    return model
