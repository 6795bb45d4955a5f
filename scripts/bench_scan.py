"""A scan of twenty points on S4 beside twenty `aoi solve` commands, each on an empty cache of results."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from aoi_env import load_scenario
from aoi_env.scenarios.varying import with_numbers

KEY, FROM, TO, COUNT = "routes.1.mean", 1, 4, 20


def seconds(commands: list[list[str]]) -> float:
    with tempfile.TemporaryDirectory() as folder:
        settings, started = os.environ | {"AOI_CACHE_DIR": folder}, time.perf_counter()
        for words in commands:
            subprocess.run([sys.executable, "-m", "aoi_cli", *words], env=settings, check=True, capture_output=True)
        return time.perf_counter() - started


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, f"{index}.json") for index in range(COUNT)]
        for file, value in zip(files, np.linspace(FROM, TO, COUNT).tolist(), strict=True):
            file.write_text(json.dumps(with_numbers(load_scenario("S4"), {KEY: value}).to_dict()))
        seconds([["solve", "S4"]])  # It compiles the code, if need be.
        scan = seconds([["scan", "S4", "--vary", f"{KEY}={FROM}:{TO}:{COUNT}", "--out", f"{folder}/scan.png"]])
        print(f"| Commands | Seconds | The scan's share |\n|---|---|---|\n| `aoi scan` | {scan:.1f} | |", flush=True)
        for flags in (["--json"], []):  # Without --json, a solve also tunes the threshold rule.
            solves = seconds([["solve", str(file), *flags] for file in files])
            print(f"| {COUNT} × `{' '.join(['aoi solve', *flags])}` | {solves:.1f} | {scan / solves:.2f} |", flush=True)


if __name__ == "__main__":
    main()
