import json
import os
import sys
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# One cache for the whole test run, its workers and its subprocesses, apart from the user's own.
if "AOI_TEST_CACHE" not in os.environ:
    _cache = tempfile.TemporaryDirectory()
    os.environ["AOI_TEST_CACHE"] = os.environ["AOI_CACHE_DIR"] = _cache.name
os.environ.setdefault("OMP_NUM_THREADS", "1")  # The tests already use every core.
os.environ.setdefault("MPLBACKEND", "Agg")

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=30, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


FULLY_TUNED = ("S3", "Twin", "Satellite", "Lottery")


@pytest.fixture(scope="session", autouse=True)
def short_threshold_search():
    """Most tests need a threshold rule, but not its last percent, which takes seconds for each scenario. So the search
    is cut to its first few starts, except on the scenarios where its quality is tested."""
    from aoi_env import load_scenario
    from aoi_env.scenarios.identity import same_problem
    from baselines.rules import tuned

    all_starts, all_searches = tuned.threshold_starts, tuned._further_searches

    def is_full(scenario):
        is_quick = scenario.battery and scenario.route_count == 1
        return is_quick or any(same_problem(load_scenario(name), scenario) for name in FULLY_TUNED)

    def starts(scenario, *arguments):
        found = all_starts(scenario, *arguments)
        return found if is_full(scenario) else found._replace(candidates=found.candidates[:3])

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tuned, "threshold_starts", starts)
        patch.setattr(tuned, "_further_searches", lambda scenario: all_searches(scenario) if is_full(scenario) else ())
        yield


@pytest.fixture
def data():
    return Path(__file__).parent / "data"


@pytest.fixture
def learned_gap():
    """On S3, a gap below this shows learning: the best constant action has 6.4%, and untrained agents far more."""
    return 0.05


@pytest.fixture
def shared_traces():
    folder = Path(__file__).parents[2] / "shared" / "traces"
    if not folder.is_dir():
        pytest.skip("the public traces are not beside this checkout")
    return folder


@pytest.fixture
def scenario_of():
    def build(*routes, cost=0.1, **rest):
        from aoi_env import load_scenario

        return load_scenario({"sampling_cost": cost, "transmission_cost": cost, "routes": list(routes)} | rest)

    return build


@pytest.fixture
def one_outage(scenario_of):
    """A replayed log. Tests share it, since the first score on any such log takes seconds to measure the baselines."""
    samples = [0.25] * 2000 + [-1] * 100
    return scenario_of({"law": "trace", "samples": samples, "interval": 1, "resolution": 0}, cost=0.05, replay=True)


def pytest_generate_tests(metafunc):
    if "feature" in metafunc.fixturenames:
        from aoi_env.scenarios.support import Feature

        metafunc.parametrize("feature", list(Feature), ids=lambda feature: feature.value)


@pytest.fixture
def with_feature(feature):
    """A small scenario with this feature, in which it changes the cost by far more than any test's tolerance."""
    from aoi_env.scenarios.loading import load_either

    quick, slow = ({"law": "exponential", "mean": mean, "shift": 0.2} for mean in (0.5, 3))
    spells = {"law": "mixture", "memory": 10, "parts": [quick | {"weight": 0.5}, slow | {"weight": 0.5}]}
    thirds = [quick | {"weight": 0.3}, slow | {"weight": 0.4}, quick | {"shift": 0.6, "weight": 0.3}]
    log = {"law": "trace", "samples": [0.3, 0.5, 0.4, 0.6] * 5 + [3.1, 4.3, 3.7, 2.9] * 2, "interval": 1}
    plain = {"sampling_cost": 0.1, "transmission_cost": 0.1, "routes": [quick]}
    changes = {
        "route prices": {"routes": [quick | {"transmission_cost": 1}, slow]},
        "preemption cost": {"preemption_cost": 2},
        "budget": {"max_sampling_rate": 0.4},
        "penalty": {"penalty": {"kind": "saturating", "rate": 0.5}},
        "4 to 8 routes": {"routes": [slow] * 4},
        "memory": {"routes": [spells]},
        "large memory": {"routes": [spells | {"parts": thirds}]},
        "replay": {"routes": [log], "replay": True},
        "partial replay": {"routes": [log, slow], "replay": True},
        "real network": {"routes": [quick | {"ack": {"law": "constant", "value": 1}}]},
        "packets that travel on": {"routes": [slow], "replaced": "travels"},
        "battery": {"battery": {"capacity": 2, "recharge_rate": 0.5}},
        "large battery": {"routes": [slow] * 3, "battery": {"capacity": 2, "recharge_rate": 0.5}},
    }
    return load_either([plain] if feature.value == "family" else plain | changes[feature.value])


@pytest.fixture
def aoi(monkeypatch, capsys, tmp_path):
    """Run the command in this process, in a scratch folder. Returns its output, parsed if it is JSON."""
    from aoi_cli.main import main

    monkeypatch.chdir(tmp_path)

    def refuse(constant):
        raise AssertionError(f"{constant} is not strict JSON")

    def run(*words, code=0):
        monkeypatch.setattr(sys, "argv", ["aoi", *map(str, words)])
        with pytest.raises(SystemExit) as stop:
            main()
        out, run.errors = capsys.readouterr()
        assert stop.value.code == code, run.errors
        if code == 2:
            return run.errors
        return json.loads(out, parse_constant=refuse) if "--json" in words else out

    return run
