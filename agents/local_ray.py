"""A Ray instance on this machine that talks to nothing outside it."""

import logging
import os
import site
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

from aoi_env import InputError

# Under `uv run`, Ray would upload the working folder, with its runs and traces, and have each worker build the
# environment again. Our workers have aoi-env installed. Ray reads this on import.
NO_UV_HOOK = {"RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0"}


@contextmanager
def local_ray(**options: Any) -> Iterator[str]:
    """Start Ray on the loopback address, without dashboard or usage statistics, and yield its address.

    Even with statistics off, Ray's head asks the cloud metadata addresses which provider it runs on, unless it finds
    a cluster file in the home folder. So its processes get a scratch home that holds one. Ray reads the loopback
    setting on import, so enter this before importing it; else it raises `InputError`, and starts nothing.
    """
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as home:
        Path(home, "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
        quiet = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
        with patch.dict(os.environ, quiet | NO_UV_HOOK):
            import ray
            from ray._private import ray_constants

            if ray_constants.ENABLE_RAY_CLUSTER:
                raise InputError(
                    "Ray is imported already, and would listen on this machine's network address, not on the loopback "
                    "address alone. Import it only within local_ray, or set RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=0 first."
                )
            with patch.dict(os.environ, HOME=home, USERPROFILE=home, PYTHONUSERBASE=site.getuserbase()):
                context: Any = ray.init(
                    "local", include_dashboard=False, log_to_driver=False, logging_level=logging.ERROR, **options
                )
            # Newer Ray guards the instance with a token in that home. Child processes need it to connect.
            if (token := Path(home, ".ray", "auth_token")).exists():
                os.environ.setdefault("RAY_AUTH_TOKEN_PATH", str(token))
            with context:
                yield context.address_info["address"]
