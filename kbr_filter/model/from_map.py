"""A model from a map alone. Nothing is measured, so its constants are safe ones for any robot."""

from dataclasses import replace
from typing import cast

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.data.layout import Layout
from kbr_filter.data.maps import AnyMap, SavedCloud
from kbr_filter.filters.baselines.model import BaselineModel
from kbr_filter.filters.baselines.smooth_map import SmoothMap
from kbr_filter.filters.beliefs.gaussians import GaussianModel
from kbr_filter.filters.calibration import Calibration
from kbr_filter.filters.paper.pairs import ON_GAUSSIANS, Rule
from kbr_filter.geometry.manifold import HEADING, coordinate_kinds
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.messages.specs import Selection
from kbr_filter.model.config import Config
from kbr_filter.model.model import FILTERS, Model
from kbr_filter.motion import kinematics
from kbr_filter.motion.model import Motion, nominal_gains
from kbr_filter.sensors.alignment.ticks import SECOND
from kbr_filter.sensors.kinds import AnyKernel, map_kernel, no_vectors
from kbr_filter.sensors.map_kernel import MapKernel
from kbr_filter.sensors.unrecorded import SCAN_PERIOD_NS, unrecorded_layout

# For ahead, sideways and the turn, the first six columns of `kinematics`: about the most that
# training fits to public logs.
MOTION = np.array(
    [
        [2.0, 0.5, 0.02, 0.005, 0.01, 0.01],
        [0.5, 0.02, 0.005, 0.001, 0.005, 0.002],
        [0.5, 0.3, 0.05, 0.003, 0.005, 0.02],
    ]
)
# The same for a 3-D lidar's six, which may be on a car or in a hand.
FREE_MOTION = np.array(
    [
        [5.0, 10.0, 0.05, 0.005, 0.01, 0.01],
        [1.0, 0.5, 0.02, 0.001, 0.005, 0.002],
        [0.5, 0.1, 0.02, 0.002, 0.01, 0.002],
        *[[0.3, 0.05, 0.01, 0.002, 0.005, 0.002]] * 2,
        MOTION[2],
    ]
)
# Training finds a matched scan this many times too sure, in variance, until it is so wide.
GAIN, FADING_METRES = 4.0, 0.05
# In metres, and in the map's sigmas if that is more.
TOLERANCE, TOLERATED_SIGMAS = 0.4, 10.0
INITIAL_METRES, INITIAL_RADIANS = 0.25, 0.2
SHOWN_PLACES = 2000


def initial_spread(space: StateSpace) -> Array:
    return np.where(coordinate_kinds(space) >= HEADING, INITIAL_RADIANS, INITIAL_METRES)


def safe_motion(layout: Layout, rows: Array) -> Motion:
    """With those `rows` of `MOTION` or `FREE_MOTION`."""
    space, form = layout.space.canonical, layout.motion_form
    kinds = coordinate_kinds(space)
    constants = np.hstack([rows, nominal_gains(kinds)])
    is_blind = np.where(kinds >= HEADING, not form.has_turn, not form.has_speed)
    constants[is_blind, kinematics.ODOMETRY_NOISE : kinematics.ODOMETRY_GAIN] = 0.0
    return Motion(space, constants)


def _baseline(motion: Motion, states: Array, has_odometry: bool) -> BaselineModel:
    """It has no observation function, as the scanners' kernel gives it poses."""
    space, nothing, units = motion.space, np.zeros(0, bool), np.ones(len(motion.kinds))
    centre, weights = space.embed(states[:1], units), np.zeros((space.embedded_dim + 2, 0))
    return BaselineModel(
        observation=SmoothMap(space, units, centre, 1.0, 1.0, weights, nothing),
        noise=np.zeros((0, 0)),
        caution=1.0,
        motion=motion,
        alpha=1.0,
        bounded=False,
        with_velocity=not has_odometry,
        flow=None,
        flow_noise=np.diag(0 * units),
        period=SCAN_PERIOD_NS / SECOND,
        transitions=np.stack([states, states], axis=1),
    )


def map_model(layout: Layout, kernel: MapKernel, tolerance: float | None = None) -> Model:
    """The `kernel` has the map, and the layout's scanners. Other sensors go unused."""
    states, sigma, size, resolution = kernel.extent(SHOWN_PLACES)
    states = np.ascontiguousarray(states)
    motion = safe_motion(layout, (MOTION if kernel.is_flat else FREE_MOTION)[kernel.pose_axes])
    least = max(TOLERANCE, TOLERATED_SIGMAS * float(sigma[motion.space.error_axes].max()))
    calibration = Calibration(
        gain=np.full((len(sigma), len(sigma)), GAIN),
        fading=FADING_METRES**-2,
        floor=np.diag(sigma**2),
        novelty_floor=None,
        novelty_limits=(1.0, 1.0),
        tolerance=tolerance or least,
        trusted=True,
    )
    return Model(
        layout=layout,
        period=SCAN_PERIOD_NS / SECOND,
        method="local",
        summary={"map": {"size": size.round(2).tolist(), "resolution": round(resolution, 7)}},
        kernels=(no_vectors(layout), cast(AnyKernel, kernel)),
        kbr=GaussianModel(motion, states, np.zeros((len(states), len(sigma))), None, kernel.radii),
        baseline=_baseline(motion, states, layout.motion_form.has_speed),
        calibrations=(calibration,) * len(FILTERS),
        initial_spread=initial_spread(motion.space),
    )


def stated_model(saved: AnyMap, layout: Layout, observations: Array, config: Config) -> Model:
    """With the scanners where the log and the config say that they are."""
    return map_model(layout, map_kernel(saved, layout, observations, config), config.tolerance)


def _with_method(model: Model, config: Config) -> Model:
    if config.method != "paper":
        return model
    formula = "paper" if config.rule == "auto" else config.rule
    rule = Rule.of(formula, ON_GAUSSIANS[formula] | config.paper)
    assert isinstance(model.kbr, GaussianModel)
    return replace(model, method="paper", kbr=replace(model.kbr, rule=rule))


def unrecorded_model(saved: AnyMap, selection: Selection, config: Config) -> Model:
    """For a robot of which there is no log."""
    return models_for(saved, [selection], config, is_typed=False)[0]


def models_for(
    saved: AnyMap, selections: list[Selection], config: Config, is_typed: bool = True
) -> list[Model]:
    """For the topics of each of some bags, with as many scanners each. They share one kernel."""
    if config.method not in ("auto", "local", "paper") or config.belief not in ("auto", "tracker"):
        raise KbrError("without a log there is only the tracker; give a drive as well")
    if config.sensors:
        raise KbrError("a model under `sensors` is fitted to a log; give a drive as well")
    if config.scans:
        raise KbrError("without a log, tf and the messages describe the scanner; leave out `scans`")
    is_cloud = isinstance(saved, SavedCloud)
    layouts = [unrecorded_layout(each, is_cloud, is_typed) for each in selections]
    kernel = map_kernel(saved, layouts[0], np.empty((0, layouts[0].observation_width)), config)
    return [_with_method(map_model(each, kernel, config.tolerance), config) for each in layouts]


def in_another_map(model: Model, saved: AnyMap) -> Model:
    """The model's topics and mounts. All else that it learned was of its own place."""
    for kernel in model.maps:
        if moved := kernel.in_map(saved, model.layout):
            return map_model(model.layout, moved)
    wanted = "a nav2 map" if isinstance(saved, SavedCloud) else "a PCD or PLY file"
    remedy = f"; give {wanted}" * bool(model.maps)
    raise KbrError(f"{saved.name}: the model has no scanner that can use this map{remedy}")
