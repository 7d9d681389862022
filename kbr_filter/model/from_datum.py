"""A model of satellite fixes, an IMU and wheels with no log. Its constants suit any vehicle."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.filters.calibration import Calibration
from kbr_filter.filters.navigation.belief import Trust
from kbr_filter.filters.navigation.model import NavigationModel
from kbr_filter.filters.paper.factorised import QUANTILES, rule_on_errors
from kbr_filter.geometry.se3 import IDENTITY
from kbr_filter.geometry.states import coordinates
from kbr_filter.messages.specs import Selection
from kbr_filter.model.config import Config
from kbr_filter.model.from_map import FREE_MOTION, MOTION, initial_spread, safe_motion
from kbr_filter.model.model import FILTERS, Model
from kbr_filter.motion import kinematics
from kbr_filter.motion.inertial import USUAL_SPEED, Imu
from kbr_filter.sensors.alignment.ticks import SECOND
from kbr_filter.sensors.kinds import fix_kernels, no_vectors
from kbr_filter.sensors.unrecorded import FIX_PERIOD_NS, outdoor_layout

# In metres; or so many times the error that a fix states, if that is more.
OUTDOOR_TOLERANCE, SLACK = 3.0, 2.0
# Receivers often state too little, so their errors are scaled up from this mean square on.
STATED_SQUARE = 1.25
# The log odds that it has wheels. A short while without sliding must not prove that.
WHEELS = -8.0
# Seconds for which a vehicle keeps its velocity, if nothing tells of a change.
PERSISTENCE = 60.0
# The variance of the wheels' heading, per second, metre and radian. Ways are long outdoors.
TURNING_NOISE = 1e-5, 1e-4, 0.01


def plain_calibration(gains: Array, sensors: int, tolerance: float) -> Calibration:
    """With those `gains` (d,) on the variances, and nothing more."""
    gain = np.sqrt(np.outer(gains, gains))
    return Calibration(gain, 0.0, 0 * gain, None, (1.0,) * (1 + sensors), tolerance, True)


def datum_model(datum: Sequence[float], selection: Selection, config: Config) -> Model:
    if config.belief != "auto" or not config.uses_own_kernels or config.sensors:
        raise KbrError("without a log, fixes take no other belief, method or sensor model")
    layout = outdoor_layout(selection, datum)
    space, form, kernels = layout.space, layout.motion_form, fix_kernels(layout, datum)
    rows = (MOTION if space.is_planar_pose else FREE_MOTION[: space.tangent_dim]).copy()
    fast = slice(1 if space.is_planar_pose else 2)
    rows[fast, kinematics.PERSISTENCE], rows[fast, kinematics.SPEED_VARIANCE] = (
        PERSISTENCE,
        USUAL_SPEED**2,
    )
    rows[space.turning_axes, kinematics.ODOMETRY_NOISE :] = TURNING_NOISE
    normal = ndtri((np.arange(QUANTILES) + 0.5) / QUANTILES)[:, None]
    navigation = NavigationModel(
        motion=safe_motion(layout, rows),
        imu=Imu.usual(form.has_speed) if form.is_inertial else None,
        states=coordinates(np.array([IDENTITY]), space.names),
        rule=None
        if config.method == "local"
        else rule_on_errors(config.rule, config.paper, normal),
        trust=Trust(STATED_SQUARE, 0.0 if config.tolerance else SLACK, WHEELS),
    )
    tolerance = config.tolerance or OUTDOOR_TOLERANCE
    return Model(
        layout=layout,
        period=FIX_PERIOD_NS / SECOND,
        method="paper" if config.method == "paper" else "local",
        summary={"datum": list(datum)},
        kernels=(no_vectors(layout), *kernels),
        kbr=navigation,
        baseline=None,
        calibrations=(plain_calibration(np.ones(space.tangent_dim), len(kernels), tolerance),)
        * len(FILTERS),
        initial_spread=initial_spread(space),
    )


def at_datum(model: Model, datum: Sequence[float]) -> Model:
    """One that `datum_model` made, somewhere else."""
    kernels = model.kernels[0], *fix_kernels(model.layout, datum)
    return replace(model, kernels=kernels, summary={"datum": list(datum)})
