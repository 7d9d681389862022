"""A trained model: everything that a filter or a node needs, in one file."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from kbr_filter.base.arrays import Array, require_shape
from kbr_filter.base.errors import KbrError
from kbr_filter.base.files import PathLike
from kbr_filter.base.functions import import_function
from kbr_filter.compiled.ahead import compiling_ahead
from kbr_filter.data.layout import Layout
from kbr_filter.data.maps import GridMap, Occupancy
from kbr_filter.data.measurements import Measurement, Observation
from kbr_filter.filters.baselines.dynamics import KnownDynamics, KnownFunction
from kbr_filter.filters.baselines.model import BaselineModel
from kbr_filter.filters.belief import Belief
from kbr_filter.filters.beliefs.gaussians import GaussianModel
from kbr_filter.filters.beliefs.particles import ParticleModel
from kbr_filter.filters.beliefs.samples import SampleModel
from kbr_filter.filters.calibration import Calibration
from kbr_filter.filters.filter import Filter
from kbr_filter.filters.navigation.model import NavigationModel
from kbr_filter.filters.paper.markov import PaperModel
from kbr_filter.filters.plant.model import PlantModel
from kbr_filter.geometry.geodesy import Georeference
from kbr_filter.model.description import describe
from kbr_filter.model.file import read_model, write_model
from kbr_filter.model.updates import update_in_words
from kbr_filter.motion.odometry import at_rest
from kbr_filter.sensors.kinds import AnyKernel, PlainKernel
from kbr_filter.sensors.map_kernel import MapKernel
from kbr_filter.sensors.sample_kernel import sample_kernels

FILTERS = ("kbr", "ekf", "ukf")


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """The result of `train`.

    `layout` names the state and the sensors, `period` is the training logs' time step in seconds,
    and `summary` holds the held-out errors and the chosen constants. The other fields are internal.
    """

    layout: Layout
    period: float
    method: str
    summary: dict[str, Any]
    kernels: tuple[AnyKernel, ...]
    kbr: SampleModel | GaussianModel | ParticleModel | PaperModel | PlantModel | NavigationModel
    baseline: BaselineModel | None
    calibrations: tuple[Calibration, ...]
    initial_spread: Array

    def __post_init__(self) -> None:
        # Compiled code checks no bounds, so the parts must agree on every size.
        space, width = self.layout.space.canonical, self.vectors.encoder.width
        spaces = [self.kbr.space]
        if baseline := self.baseline:
            parts = baseline.motion, baseline.observation, baseline.flow
            spaces += [part.space for part in parts if part]
            require_shape("the baselines' noise", baseline.noise, width, width)
        if (
            (baseline is None) != isinstance(self.kbr, PlantModel | NavigationModel)
            or any(each != space for each in spaces)
            or len(self.calibrations) != len(FILTERS)
            or self.period <= 0
        ):
            raise KbrError("the parts of the model do not belong together")
        for kernel in self.kernels:
            kernel.require_sizes(self.layout, len(self.kbr.states))
        has_gaussians = isinstance(self.kbr, GaussianModel | NavigationModel)
        for sampled in () if has_gaussians else sample_kernels(self.kernels):
            if sampled.sample_states is not None:
                require_shape("the kept states", sampled.sample_states, *self.kbr.states.shape)
        is_direct = [each.is_direct for each in self.kernels[1:]]
        if (
            not all(is_direct)
            if isinstance(self.kbr, NavigationModel)
            else any(is_direct) and not isinstance(self.kbr, GaussianModel)
        ):
            raise KbrError("the sensors do not suit the belief")
        if isinstance(self.kbr, PaperModel):
            require_shape("the features", self.kbr.features, None, width)
        if isinstance(self.kbr, PlantModel):
            require_shape("the plant's inputs", self.kbr.inputs.wraps, width)
        require_shape("the initial spread", self.initial_spread, space.tangent_dim)
        self.describe()  # fails on a damaged summary
        for calibration in self.calibrations:
            require_shape("the covariance gain", calibration.gain, *[space.tangent_dim] * 2)
            require_shape(
                "the novelty limits", np.array(calibration.novelty_limits), len(self.kernels)
            )

    def __repr__(self) -> str:
        return f"<Model of {','.join(self.layout.space.names)}, method {self.method}>"

    @staticmethod
    def load(path: PathLike) -> "Model":
        return read_model(path, Model)

    def save(self, path: PathLike) -> None:
        write_model(path, self)

    def describe(self, advice: str = "") -> str:
        """How good the model is, in a few lines. Any `advice` takes the constants' place."""
        return describe(self.layout, self.summary, self.update, self.is_located, advice)

    @property
    def is_located(self) -> bool:
        """Whether it finds a robot in a place, and is not of some other system."""
        return self.layout.may_be_located and not isinstance(self.kbr, PlantModel)

    @property
    def update(self) -> str:
        """Which update the KBR filter runs, in plain words."""
        return update_in_words(self.kbr, self.kernels)

    @property
    def georeference(self) -> Georeference | None:
        """Between the state's frame and latitude and longitude; None without satellite fixes."""
        return next(
            filter(None, (getattr(each, "georeference", None) for each in self.kernels)), None
        )

    def shares_frame_with(self, other: "Model") -> bool:
        """Whether updates lead from one of the two to the other, or from a third to both."""
        own, others = ({**each.summary, "updates": None} for each in (self, other))
        is_updated = "updates" in self.summary or "updates" in other.summary
        return is_updated and own == others and self.layout.space == other.layout.space

    @property
    def training_states(self) -> Array:
        """The training states (n, dim) that the model keeps, in no particular order."""
        return self.kbr.states[:, np.argsort(self.layout.space.canonical_order)]

    def filter(
        self,
        kind: str = "kbr",
        *,
        initial: Any = None,
        dynamics: KnownFunction | str | None = None,
        tolerance: float | None = None,
    ) -> Filter:
        """A new "kbr", "ekf" or "ukf" filter, which starts at `initial` or from nothing.

        `dynamics` is f(state, dt) -> state, or its name as "module:function". It replaces the
        fitted motion of the EKF and the UKF; the KBR filter does not use it. `tolerance`
        replaces the model's: the filter is lost when it expects a larger position error.
        """
        if kind not in FILTERS:
            raise KbrError(f"the filter is one of {', '.join(FILTERS)}, not {kind!r}")
        belief, calibration = self._belief(kind, dynamics), self.calibrations[FILTERS.index(kind)]
        ready = Filter(
            belief,
            self.layout,
            self.kernels,
            self.period,
            calibration,
            self.initial_spread,
            self.baseline.motion if self.baseline else None,
        )
        if tolerance is not None:
            ready.tolerance = tolerance
        # Two steps now, so that no real step waits for the compiler.
        example = self._example()
        has_gaussians = kind == "kbr" and isinstance(self.kbr, GaussianModel)
        with compiling_ahead(*["gaussians"] * has_gaussians):
            for step in (0, 1.5):
                ready.step(step * self.period, example, at_rest(self.layout.motion_form))
            belief.remoteness()
        ready.reset(initial)
        return ready

    def _example(self) -> Observation:
        layout, means = self.layout, self.vectors.encoder.offsets
        values = {at: means[own] for at, own in enumerate(layout.channels) if own.start < own.stop}
        for kernel in self.kernels:
            values |= kernel.example(layout)
        sensors = range(len(layout.sensors))
        return Observation.of(
            layout, [Measurement(values[at]) if at in values else None for at in sensors]
        )

    @property
    def vectors(self) -> PlainKernel:
        """The vector sensors' kernel, which is internal, and always comes first."""
        if not isinstance(self.kernels[0], PlainKernel):
            raise KbrError("the parts of the model do not belong together")
        return self.kernels[0]

    def occupancy(self) -> Occupancy | None:
        """The walls and the free space that a lidar showed; None for a model without one."""
        return self.maps[0].occupancy() if self.maps else None

    def grid_map(self) -> GridMap | None:
        """The same for nav2, whose origin has a yaw too."""
        return self.maps[0].occupancy().as_grid_map() if self.maps else None

    def point_cloud(self, most: int = 20_000_000) -> Array | None:
        """About the `most` points (n, 3) of what a 3-D lidar showed; None without one."""
        found = (each.point_cloud(most) for each in self.maps)
        return next((points for points in found if points is not None), None)

    @property
    def maps(self) -> list[MapKernel]:
        """The kernels that hold a map, which are internal."""
        return [each for each in self.kernels if isinstance(each, MapKernel)]

    def _belief(self, kind: str, dynamics: KnownFunction | str | None) -> Belief:
        if kind == "kbr":
            return self.kbr.belief(self.kernels)
        # filterpy takes a second to import, which the KBR filter's users are spared.
        from kbr_filter.filters.baselines.aided import AIDED
        from kbr_filter.filters.baselines.kalman import KALMAN_BELIEFS
        from kbr_filter.filters.baselines.plant import FUSIONS, KnownSteps

        if dynamics is not None and (
            self.layout.navigates
            and (
                not self.baseline
                or self.baseline.imu
                or any(each.is_direct for each in self.kernels)
            )
        ):
            raise KbrError("this model moves by its own IMU or odometry, and takes no `dynamics`")
        if isinstance(self.kbr, NavigationModel):
            return self.kbr.belief(self.kernels, AIDED[kind])

        def known(scales: Array, transitions: Array) -> KnownDynamics | None:
            if dynamics is None:
                return None
            function = import_function(dynamics)
            return KnownDynamics(function, self.layout.space, scales, transitions, self.period)

        if isinstance(plant := self.kbr, PlantModel):
            steps = known(plant.chart.scales, plant.transitions)
            own = KnownSteps.of(plant, steps) if steps else plant.dynamics
            return plant.belief(fusion=FUSIONS[kind](own))
        baseline = self.fitted_baseline
        steps = known(baseline.observation.scales, baseline.transitions)
        return KALMAN_BELIEFS[kind](baseline, self.kernels, steps)

    @property
    def fitted_baseline(self) -> BaselineModel:
        """Of any model whose baselines do not share its own parts. It is internal."""
        assert self.baseline
        return self.baseline
