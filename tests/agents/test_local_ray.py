import sys
from contextlib import nullcontext
from types import SimpleNamespace
from unittest.mock import MagicMock

import pytest

from agents.local_ray import local_ray
from aoi_env import InputError


@pytest.mark.parametrize("listens_widely", [True, False])
def test_a_ray_that_was_imported_without_our_setting_is_not_started(monkeypatch, listens_widely):
    ray, constants = MagicMock(), SimpleNamespace(ENABLE_RAY_CLUSTER=listens_widely)
    monkeypatch.setitem(sys.modules, "ray", ray)
    monkeypatch.setitem(sys.modules, "ray._private", SimpleNamespace(ray_constants=constants))
    with pytest.raises(InputError, match="imported already") if listens_widely else nullcontext(), local_ray():
        pass
    assert ray.init.called != listens_widely
