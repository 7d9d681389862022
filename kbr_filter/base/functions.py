"""A user's own functions, named as module:function."""

import importlib
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError

FeatureFunction = Callable[[Array], Any]
# By the names of the image sensors.
Features = Mapping[str, str | FeatureFunction]


def split_name(name: Any) -> tuple[str, str]:
    module, _, function = str(name).strip().partition(":")
    if not all(part.isidentifier() for part in [*module.split("."), function]):
        raise KbrError(f"{name!r} must name a function as module:function")
    return module, function


def import_function(name: str | Callable[..., Any]) -> Callable[..., Any]:
    """The function `module:function`, from Python's path or else the working folder."""
    if callable(name):
        return name
    module, function = split_name(name)
    sys.path.append(folder := str(Path.cwd()))
    try:
        found = getattr(importlib.import_module(module), function)
    except Exception as error:
        raise KbrError(
            f"cannot import {name}: {error}; its module must be in the working folder "
            "or on PYTHONPATH"
        ) from error
    finally:
        sys.path.remove(folder)
    if not callable(found):
        raise KbrError(f"{name} is not a function")
    return found


def find_function(features: Features | None, *names: str) -> FeatureFunction | None:
    """The user's feature function for a sensor that goes by any of `names`."""
    wanted = {name.strip("/").lower() for name in names}
    for name, function in (features or {}).items():
        if name.strip("/").lower() in wanted:
            return import_function(function)
    return None


def require_used(features: Features | None, cameras: list[str]) -> None:
    """Refuse a feature function that no image sensor would use, which is probably misspelt."""
    known = {name.strip("/").lower() for name in cameras}
    for name in features or {}:
        if name.strip("/").lower() not in known:
            raise KbrError(
                f"the config gives a feature function for {name!r}, which is not an image "
                f"observation; those are: {', '.join(dict.fromkeys(cameras)) or 'none'}"
            )
