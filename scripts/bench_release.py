"""Whole commands against an earlier commit, compiled and taking turns, in one run (Linux).

Training is held to one core. Each figure is the median of its rounds.
"""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]
COMMANDS = {  # With their rounds.
    "compare S3": 3,
    "solve Twin --no-cache": 3,
    "solve Lossy --no-cache": 3,
    "solve Satellite --no-cache": 3,
    "solve Triple --no-cache": 1,
    "train S3": 1,
    "train S3 --algo sac": 1,
}


def run(source: Path, cache: Path, command: str) -> tuple[float, float, float]:
    """The seconds of the whole command, those that it reports for its work, and its peak memory in MB."""
    variables = os.environ | {"PYTHONPATH": str(source), "AOI_CACHE_DIR": str(cache)}
    one_core = ["taskset", "--cpu-list", str(min(os.sched_getaffinity(0)))] * command.startswith("train")
    words = [*one_core, sys.executable, "-m", "aoi_cli", *command.split(), "--json"]
    with tempfile.TemporaryDirectory() as folder, open(Path(folder, "out"), "w+") as out:
        started = time.perf_counter()
        process = subprocess.Popen(words, cwd=folder, env=variables, stdout=out, stderr=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
        if status:
            raise SystemExit(f"aoi {command} failed in {source}")
        out.seek(0)
        return seconds, json.load(out).get("seconds", np.nan), usage.ru_maxrss / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default="b432afb")
    parser.add_argument("--only", default="", help="run the commands that hold this text")
    given = parser.parse_args()
    print("| `aoi` | Then, s | Now, s | Ratio | Ratio without start-up | Then, MB | Now, MB |\n" + "|---" * 7 + "|")
    with tempfile.TemporaryDirectory() as scratch:
        archive = subprocess.check_output(["git", "archive", given.commit], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(Path(scratch, "then"), filter="data")
        both = (Path(scratch, "then"), Path(scratch, "old")), (ROOT, Path(scratch, "new"))
        for side in both:  # Compile, and cache the optimum.
            run(*side, "compare S3 --events 16000")
            run(*side, "train S3 --steps 4096")
        for command, rounds in COMMANDS.items():
            if given.only in command:
                then, now = np.median([[run(*side, command) for side in both] for _ in range(rounds)], axis=0)
                ratios = " | ".join(f"{ratio:.1f}".replace("nan", "") for ratio in then[:2] / now[:2])
                print(
                    f"| `{command}` | {then[0]:.1f} | {now[0]:.1f} | {ratios} | {then[2]:.0f} | {now[2]:.0f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
