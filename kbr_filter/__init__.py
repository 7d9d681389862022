"""State estimation from any sensor with the Kernel Bayes' Rule. See docs/python.md."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from kbr_filter.api import evaluate, read_log, train, update
    from kbr_filter.base.errors import KbrError, KbrWarning
    from kbr_filter.data.measurements import Measurement
    from kbr_filter.data.runs import Run
    from kbr_filter.filters.filter import Estimate, Filter
    from kbr_filter.inference.bayes import KernelBayes
    from kbr_filter.inference.kernels import GaussianKernel, TraceKernel
    from kbr_filter.inference.sequential import KernelFilter
    from kbr_filter.inference.weighted_sample import WeightedSample
    from kbr_filter.model.config import Config
    from kbr_filter.model.model import Model
    from kbr_filter.sensors.own.model import SensorModel

__version__ = "0.3.0"
__all__ = [
    "Config",
    "Estimate",
    "Filter",
    "GaussianKernel",
    "KbrError",
    "KbrWarning",
    "KernelBayes",
    "KernelFilter",
    "Measurement",
    "Model",
    "Run",
    "SensorModel",
    "TraceKernel",
    "WeightedSample",
    "evaluate",
    "read_log",
    "train",
    "update",
]

_HOMES = {
    "api": ("evaluate", "read_log", "train", "update"),
    "data.measurements": ("Measurement",),
    "sensors.own.model": ("SensorModel",),
    "data.runs": ("Run",),
    "base.errors": ("KbrError", "KbrWarning"),
    "filters.filter": ("Estimate", "Filter"),
    "inference.bayes": ("KernelBayes",),
    "inference.kernels": ("GaussianKernel", "TraceKernel"),
    "inference.sequential": ("KernelFilter",),
    "inference.weighted_sample": ("WeightedSample",),
    "model.config": ("Config",),
    "model.model": ("Model",),
}


def __getattr__(name: str) -> Any:
    # Imports wait until first use, so that a node can limit BLAS threads before numpy loads.
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
