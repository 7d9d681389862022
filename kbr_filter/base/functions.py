"""A user's own functions, named as module:function."""

import importlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from kbr_filter.base.errors import KbrError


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
