import gc
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np

import aoi_env
from aoi_env.kernel.dispatchers import NUMBA_IS_TESTED, dispatcher
from aoi_env.kernel.state import state_type

SEND = """
import aoi_env
env = aoi_env.AoIEnv("S3")
env.reset(seed=0)
print(round(env.step([0, 2])[4]["cost"], 6))
"""


def test_compiled_code_follows_every_kernel_source_and_survives_damage(tmp_path):
    package = shutil.copytree(Path(aoi_env.__file__).parent, tmp_path / "aoi_env")

    def cost_of_a_send():
        variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "compiled")}
        return float(subprocess.check_output([sys.executable, "-c", SEND], cwd=tmp_path, env=variables))

    assert cost_of_a_send() == 0.3
    source = package / "kernel" / "dynamics.py"
    source.write_text(source.read_text().replace("area, impulse, True", "area, 100 + impulse, True"))
    assert cost_of_a_send() == 100.3 and not list(package.rglob("*.nb[ic]"))
    indexes = list((tmp_path / "compiled").rglob("*step_one*.nbi"))
    for index in indexes:
        index.write_bytes(b"")
    assert cost_of_a_send() == 100.3 and any(index.stat().st_size for index in indexes)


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


def run_doubling(folder, *dtypes):
    (folder / "doubling.py").write_text(DOUBLING)
    variables = os.environ | {"NUMBA_CACHE_DIR": str(folder / "compiled")}
    command = [sys.executable, "doubling.py", *dtypes]
    return subprocess.run(command, cwd=folder, env=variables, capture_output=True, text=True, check=True)


def test_an_index_that_points_at_another_signatures_code_is_a_miss(tmp_path):
    # Two processes race: both find no index, and take the first file's name. One's index and the other's code survive.
    run_doubling(tmp_path, "float64")
    (index,) = tmp_path.rglob("*twice*.nbi")
    index_of_floats = index.read_bytes()
    index.unlink()
    run_doubling(tmp_path, "int32")
    index.write_bytes(index_of_floats)
    assert len(list(tmp_path.rglob("*twice*.nbc"))) == 1

    assert run_doubling(tmp_path, "float64").stdout == "42.0\n"
    mended = run_doubling(tmp_path, "float64")
    assert (mended.stdout, mended.stderr) == ("42.0\n", "")


def test_a_cold_start_says_once_why_it_waits_and_a_warm_one_says_nothing(tmp_path):
    cold, warm = (run_doubling(tmp_path, "float64", "int32") for _ in range(2))
    assert cold.stdout == warm.stdout == "42.0\n42\n"
    assert cold.stderr.count("compiling") == 1 and warm.stderr == ""


def test_a_kernel_serves_python_and_other_kernels_and_compiles_once_for_all_constants():
    scaled = dispatcher(lambda values, factor: factor * values[0], {})
    five_times = dispatcher(lambda values: scaled(values, 2) + scaled(values, 3), {})
    assert five_times(np.ones(1)) == 5 and scaled(np.ones(1), 7) == 7
    assert gc.isenabled()
    if NUMBA_IS_TESTED:
        assert len(scaled.callee.signatures) == 1


def test_a_state_with_a_memory_is_never_taken_for_one_without():
    with_memory, without = (numba.from_dtype(state_type(2, parts)) for parts in (2, 0))
    assert with_memory.can_convert_to(None, without) is None
