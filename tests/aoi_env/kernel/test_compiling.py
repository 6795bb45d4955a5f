import gc
import importlib.util
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

import aoi_env
from aoi_env.kernel.dispatchers import NUMBA_IS_TESTED, dispatcher
from aoi_env.kernel.state import new_state

SEND = """
import aoi_env
env = aoi_env.AoIEnv("S3")
env.reset(seed=0)
print(round(env.step([0, 2])[4]["cost"], 6))
"""


@pytest.mark.slow
def test_compiled_code_follows_every_kernel_source_and_survives_damage(tmp_path):
    package = shutil.copytree(Path(aoi_env.__file__).parent, tmp_path / "aoi_env")

    def cost_of_a_send():
        variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "compiled")}
        return float(subprocess.check_output([sys.executable, "-c", SEND], cwd=tmp_path, env=variables))

    assert cost_of_a_send() == 0.3
    source = package / "kernel" / "dynamics.py"
    source.write_text(source.read_text().replace("ageing, impulse, SEND", "ageing, 100 + impulse, SEND"))
    assert cost_of_a_send() == 100.3 and not list(package.rglob("*.nb[ic]"))
    files = list((tmp_path / "compiled").rglob("*step_one*.nbc"))
    for file in files:
        file.write_bytes(b"")
    assert cost_of_a_send() == 100.3 and any(file.stat().st_size for file in files)


DOUBLING = """
import sys
import numpy as np
from aoi_env.kernel.compiling import for_types_of, routine

@routine
def twice(values):
    return 2 * values[0]

for dtype in sys.argv[1:]:
    values = np.full(1, 21, dtype=dtype)
    print(for_types_of(twice, values)(values))
"""


def run_doubling(folder, *dtypes, source=DOUBLING):
    (folder / "doubling.py").write_text(source)
    variables = os.environ | {"NUMBA_CACHE_DIR": str(folder / "compiled")}
    command = [sys.executable, "doubling.py", *dtypes]
    return subprocess.run(command, cwd=folder, env=variables, capture_output=True, text=True, check=True)


@pytest.mark.parametrize("locator", ["InTreeCacheLocator", "UserProvidedCacheLocator", "IPythonCacheLocator"])
@pytest.mark.slow
def test_a_changed_kernel_never_runs_stale_code_wherever_the_user_keeps_the_cache(tmp_path, monkeypatch, locator):
    monkeypatch.setenv("NUMBA_CACHE_LOCATOR_CLASSES", locator)
    assert run_doubling(tmp_path, "float64").stdout == "42.0\n"
    changed = DOUBLING.replace("\n@routine", "FACTOR = 3\n@routine").replace("2 * values", "FACTOR * values")
    assert run_doubling(tmp_path, "float64", source=changed).stdout == "63.0\n"
    assert run_doubling(tmp_path, "float64", source=changed.replace("= 3", "= 4")).stdout == "84.0\n"


NEWER_NUMBA = """
import numba
numba.version_info = numba.version_info._replace(short=(0, 999))
import aoi_env, baselines
assert not aoi_env.kernel.dispatchers.NUMBA_IS_TESTED
"""
FIGURES = """
import aoi_env, baselines
scenario = {"sampling_cost": 1, "transmission_cost": 0, "routes": [{"law": "exponential", "mean": 1}]}
env = aoi_env.AoIEnv(scenario)
env.reset(seed=0)
best = baselines.solve(scenario, cache=False)
print(sum(env.step([9, 0])[1] for _ in range(50)), best.cost, aoi_env.simulate(scenario, best, 16_000).cost)
"""


@pytest.mark.slow
def test_the_plain_way_of_compiling_for_a_newer_numba_gives_the_same_figures_and_is_cached(tmp_path, capsys):
    exec(FIGURES, {})
    expected = [*map(float, capsys.readouterr().out.split())]
    for is_cold in (True, False):
        variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        command = [sys.executable, "-c", NEWER_NUMBA + FIGURES]
        done = subprocess.run(command, env=variables, capture_output=True, text=True)
        assert [*map(float, done.stdout.split())] == pytest.approx(expected, rel=1e-6), done.stderr
        assert ("compiling" in done.stderr) == is_cold


@pytest.mark.slow
def test_a_file_that_holds_another_signatures_code_is_a_miss(tmp_path):
    run_doubling(tmp_path, "float64")
    (of_floats,) = tmp_path.rglob("*twice*.nbc")
    run_doubling(tmp_path, "int32")
    (of_integers,) = set(tmp_path.rglob("*twice*.nbc")) - {of_floats}
    of_integers.replace(of_floats)

    assert run_doubling(tmp_path, "float64").stdout == "42.0\n"
    mended = run_doubling(tmp_path, "float64")
    assert (mended.stdout, mended.stderr) == ("42.0\n", "")


def test_a_cold_start_says_once_why_it_waits_and_a_warm_one_says_nothing(tmp_path):
    cold, warm = (run_doubling(tmp_path, "float64", "int32") for _ in range(2))
    assert cold.stdout == warm.stdout == "42.0\n42\n"
    assert cold.stderr.count("compiling") == 1 and warm.stderr == ""


def test_code_that_was_cached_under_one_module_name_is_not_loaded_under_another(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "compiled"))
    (tmp_path / "doubling.py").write_text(DOUBLING.partition("for dtype")[0])

    def cache_hits_as(name):
        spec = importlib.util.spec_from_file_location(name, tmp_path / "doubling.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, name, module)
        spec.loader.exec_module(module)
        assert module.twice(np.full(1, 21.0)) == 42
        return module.twice.stats.cache_hits.total()

    names = ["public.doubling", "private.doubling"]
    assert [cache_hits_as(name) for name in names + names] == [0, 0, 1, 1]


def test_a_kernel_serves_python_and_other_kernels_and_compiles_once_for_all_constants():
    scaled = dispatcher(lambda values, factor: factor * values[0], {})
    five_times = dispatcher(lambda values: scaled(values, 2) + scaled(values, 3), {})
    assert five_times(np.ones(1)) == 5 and scaled(np.ones(1), 7) == 7
    assert gc.isenabled()
    if NUMBA_IS_TESTED:
        assert len(scaled.callee.signatures) == 1


COUNTING = """
import json
import numpy as np
from numba.core import event
import aoi_env

def compiled_by(run):
    with event.install_recorder("numba:compile") as recorder:
        run()
    functions = [compiling.data["dispatcher"].py_func for _, compiling in recorder.buffer if compiling.is_start]
    return [f"{f.__module__.split('.')[-1]}.{f.__name__}" for f in functions if f.__module__.startswith("aoi_env")]

def step(scenario):
    envs = aoi_env.AoIVectorEnv(2, scenario)
    envs.reset(seed=0)
    envs.step(envs.action_space.sample())

def step_and_simulate():
    step("Satellite")
    aoi_env.simulate("Satellite", lambda states: (np.ones(len(states.age)), np.ones_like(states.busy)), 16_000)

print(json.dumps([compiled_by(run) for run in (step_and_simulate, lambda: step("Deadline"), lambda: step("Fading"))]))
"""


@pytest.mark.slow
@pytest.mark.skipif(not NUMBA_IS_TESTED, reason="numba's own way compiles a kernel again for each constant argument")
def test_a_features_kernels_compile_only_for_those_who_use_it_and_the_others_only_once(tmp_path):
    plain, with_penalty, with_memory = json.loads(run_doubling(tmp_path, source=COUNTING).stdout)
    of_penalty = {"costs._power_area", "costs._saturating_area", "costs._segments_area"}
    of_memory = {"memory._choose", "memory._let_part_change", "memory._drift", "memory._update", "memory._survival"}
    assert of_penalty <= set(with_penalty) - {*plain, *with_memory}
    assert of_memory <= set(with_memory) - {*plain, *with_penalty}
    assert not [name for name in plain if name.startswith(("estimates.", "assignment.", "dynamics.redraw"))]
    assert plain.count("dynamics.advance") == plain.count("dynamics.restart") == 1


def test_a_state_with_a_memory_is_never_taken_for_one_without():
    states = (new_state(1, aoi_env.load_scenario(name)) for name in ("Fading", "S3"))
    with_memory, without = (numba.from_dtype(state.dtype) for state in states)
    assert with_memory.can_convert_to(None, without) is None
