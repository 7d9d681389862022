"""A model from a map alone. Nothing is measured, so its constants are safe ones for any robot."""

from dataclasses import replace

import numpy as np

from kbr_filter.arrays import Array
from kbr_filter.data import Layout
from kbr_filter.errors import KbrError
from kbr_filter.filters.baselines.model import BaselineModel
from kbr_filter.filters.baselines.smooth_map import SmoothMap
from kbr_filter.filters.beliefs.gaussians import GaussianModel
from kbr_filter.filters.calibration import Calibration
from kbr_filter.filters.motion import kinematics
from kbr_filter.filters.motion.model import Motion, nominal_gains
from kbr_filter.filters.paper.pairs import ON_GAUSSIANS, Rule
from kbr_filter.model.config import Config
from kbr_filter.model.model import FILTERS, Model
from kbr_filter.sensors.alignment.ticks import SECOND
from kbr_filter.sensors.lidar.drawn import drawn_kernel
from kbr_filter.sensors.lidar.grid_map import SavedMap
from kbr_filter.sensors.lidar.kernel import LidarKernel, map_doubt
from kbr_filter.sensors.lidar.scanners import planar_axes, possible_scanners
from kbr_filter.sensors.specs import Selection
from kbr_filter.sensors.unrecorded import SCAN_PERIOD_NS, unrecorded_layout
from kbr_filter.sensors.vectors.encoder import Encoder
from kbr_filter.sensors.vectors.kernel import VectorKernel

# For ahead, sideways and the turn, the first six columns of `kinematics`: about the most that
# training fits to public logs.
MOTION = np.array(
    [
        [2.0, 0.5, 0.02, 0.005, 0.01, 0.01],
        [0.5, 0.02, 0.005, 0.001, 0.005, 0.002],
        [0.5, 0.3, 0.05, 0.003, 0.005, 0.02],
    ]
)
# Training finds a matched scan this many times too sure, in variance, until it is so wide.
GAIN, FADING_METRES = 4.0, 0.05
# In metres, and in the map's doubts if that is more.
TOLERANCE, TOLERATED_DOUBTS = 0.4, 10.0
INITIAL_SPREAD = np.array([0.25, 0.25, 0.2])
SHOWN_PLACES = 2000


def _safe_motion(layout: Layout, kernel: LidarKernel) -> Motion:
    order, form = np.argsort(kernel.axes), layout.motion_form
    motion = Motion(layout.space.canonical, np.zeros((3, kinematics.COLUMNS)))
    constants = np.hstack([MOTION[order], nominal_gains(motion.kinds)])
    is_blind = ~np.array([form.has_speed, form.has_speed, form.has_turn])[order]
    constants[is_blind, kinematics.ODOMETRY_NOISE : kinematics.ODOMETRY_GAIN] = 0.0
    return replace(motion, constants=constants)


def _baseline(motion: Motion, states: Array, has_odometry: bool) -> BaselineModel:
    """It has no observation function, as the scanners' kernel gives it poses."""
    space, nothing = motion.space, np.zeros(0, bool)
    centre, weights = space.embed(states[:1], np.ones(3)), np.zeros((space.embedded_dim + 2, 0))
    return BaselineModel(
        observation=SmoothMap(space, np.ones(3), centre, 1.0, 1.0, weights, nothing),
        noise=np.zeros((0, 0)),
        caution=1.0,
        motion=motion,
        alpha=1.0,
        bounded=False,
        with_velocity=not has_odometry,
        flow=None,
        flow_noise=np.zeros((3, 3)),
        period=SCAN_PERIOD_NS / SECOND,
        transitions=np.stack([states, states], axis=1),
    )


def map_model(layout: Layout, kernel: LidarKernel, tolerance: float | None = None) -> Model:
    """The `kernel` has the map, and the layout's scanners. Other sensors go unused."""
    assert kernel.grid_map is not None
    order, grid, motion = np.argsort(kernel.axes), kernel.grid_map, _safe_motion(layout, kernel)
    points = kernel.places.points[:: len(kernel.places.points) // SHOWN_PLACES + 1]
    headings = np.linspace(-np.pi, np.pi, len(points), endpoint=False)
    states = np.ascontiguousarray(np.column_stack([points, headings])[:, order])
    doubt, width = map_doubt(grid), layout.observation_width
    calibration = Calibration(
        gain=np.full((3, 3), GAIN),
        fading=FADING_METRES**-2,
        floor=np.diag(doubt[order] ** 2),
        novelty_floor=None,
        novelty_limits=(1.0, kernel.novelty_limit),
        tolerance=tolerance or max(TOLERANCE, TOLERATED_DOUBTS * doubt.item(0)),
        trusted=True,
    )
    # A filter warms up on the offsets, so they must look like a scan.
    encoder = Encoder(np.ones(width), np.zeros(width), np.zeros(0, np.int64), np.zeros(0, bool), ())
    height, length = (round(each * grid.resolution, 2) for each in grid.cells.shape)
    return Model(
        layout=layout,
        period=SCAN_PERIOD_NS / SECOND,
        method="local",
        summary={"map": {"size": [length, height], "resolution": grid.resolution}},
        kernels=(VectorKernel(encoder), kernel),
        kbr=GaussianModel(motion, states, np.zeros_like(states), None, kernel.radii),
        baseline=_baseline(motion, states, layout.motion_form.has_speed),
        calibrations=(calibration,) * len(FILTERS),
        initial_spread=INITIAL_SPREAD[order],
    )


def stated_model(saved: SavedMap, layout: Layout, observations: Array, config: Config) -> Model:
    """With the scanners where the log and the config say that they are."""
    if not (found := possible_scanners(layout, observations, config.scans)):
        raise KbrError(
            "a map needs a scanner among the observations, and x,y,yaw as the state; "
            "to say that columns are a scan, name them under `scans` in the config"
        )
    fans = tuple(fan for each in found for fan in each.fans)
    return map_model(layout, drawn_kernel(saved, fans, planar_axes(layout)), config.tolerance)


def unrecorded_model(saved: SavedMap, selection: Selection, config: Config) -> Model:
    """For a robot of which there is no log."""
    layout = unrecorded_layout(selection)
    model = stated_model(saved, layout, np.empty((0, layout.observation_width)), config)
    if config.method != "paper":
        return model
    formula = "paper" if config.rule == "auto" else config.rule
    rule = Rule.of(formula, ON_GAUSSIANS[formula] | config.paper)
    assert isinstance(model.kbr, GaussianModel)
    return replace(model, method="paper", kbr=replace(model.kbr, rule=rule))


def in_another_map(model: Model, saved: SavedMap) -> Model:
    """The model's topics and mounts. All else that it learned was of its own place."""
    if (lidar := model.lidar) is None:
        raise KbrError(f"{saved.name}: the model has no scanner, so it cannot use a map")
    return map_model(model.layout, drawn_kernel(saved, lidar.fans, lidar.axes))
