"""A warning that names the user's line, however deep in a run it arises."""

import inspect
import warnings

_OUR_PACKAGES = ("aoi_env", "baselines")


def warn_user(message: str) -> None:
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _OUR_PACKAGES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
