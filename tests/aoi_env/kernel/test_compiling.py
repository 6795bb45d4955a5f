import os
import shutil
import subprocess
import sys
from pathlib import Path

import aoi_env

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
