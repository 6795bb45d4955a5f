import subprocess
import sys

HIDDEN = """
import sys
sys.modules["jax"] = None
import aoi_env, baselines, aoi_cli.main
print("fine")
import aoi_env.jax_env
"""


def test_only_the_jax_env_needs_jax_and_it_says_what_to_install():
    done = subprocess.run([sys.executable, "-c", HIDDEN], capture_output=True, text=True, check=False)
    assert done.stdout.strip() == "fine" and "Install aoi-env[jax]" in done.stderr
