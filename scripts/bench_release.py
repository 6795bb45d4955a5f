"""Whole commands against an earlier commit, compiled and taking turns, in one run (Linux).

Training is held to one core. Each figure is the median of its rounds. The last row is the first use: the README's
Python example on empty caches, which is mostly compiling.
"""

import argparse
import io
import json
import os
import re
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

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
FIRST_USE = "first use"
FIRST_USE_ROUNDS = 3


class Release(NamedTuple):
    source: Path
    results_cache: Path


class Timing(NamedTuple):
    seconds: float
    work_seconds: float  # What the command reports for its work, without start-up; nan if it reports none.
    peak_mb: float


def measure(words: list[str], source: Path, caches: dict[str, str]) -> tuple[Timing, str]:
    """Run a program on this source, in a scratch folder. Returns its standard output too."""
    variables = os.environ | {"PYTHONPATH": str(source)} | caches
    with tempfile.TemporaryDirectory() as folder, open(Path(folder, "out"), "w+") as out:
        started = time.perf_counter()
        process = subprocess.Popen(words, cwd=folder, env=variables, stdout=out, stderr=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
        if status:
            raise SystemExit(f"{' '.join(words)} failed in {source}")
        out.seek(0)
        return Timing(seconds, np.nan, usage.ru_maxrss / 1024), out.read()


def time_command(release: Release, command: str) -> Timing:
    words = [sys.executable, "-m", "aoi_cli", *command.split(), "--json"]
    if command.startswith("train"):
        words = ["taskset", "--cpu-list", str(min(os.sched_getaffinity(0))), *words]
    timing, output = measure(words, release.source, {"AOI_CACHE_DIR": str(release.results_cache)})
    return timing._replace(work_seconds=json.loads(output).get("seconds", np.nan))


def time_first_use(release: Release) -> Timing:
    """Each release runs the first example of its own README, which differs in its imports at most."""
    readme = (release.source / "README.md").read_text(encoding="utf-8")
    example = re.findall(r"```python\n(.*?)```", readme, re.DOTALL)[0]
    with tempfile.TemporaryDirectory() as empty:
        caches = {"AOI_CACHE_DIR": empty, "NUMBA_CACHE_DIR": empty}
        timing, _ = measure([sys.executable, "-c", example], release.source, caches)
    return timing


def print_row(name: str, rounds: list[list[Timing]]) -> None:
    """Each round has the earlier release's timing, and then today's."""
    then, now = (Timing(*medians) for medians in np.median(rounds, axis=0))
    work_ratio = "" if np.isnan(now.work_seconds) else f"{then.work_seconds / now.work_seconds:.2f}"
    times = f"{then.seconds:.1f} | {now.seconds:.1f} | {then.seconds / now.seconds:.2f} | {work_ratio}"
    print(f"| {name} | {times} | {then.peak_mb:.0f} | {now.peak_mb:.0f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default="8bf0fa0")
    parser.add_argument("--only", default="", help=f"run the rows that hold this text, such as '{FIRST_USE}'")
    options = parser.parse_args()
    commands = {command: rounds for command, rounds in COMMANDS.items() if options.only in command}
    print("| `aoi` | Then, s | Now, s | Ratio | Ratio without start-up | Then, MB | Now, MB |\n" + "|---" * 7 + "|")
    with tempfile.TemporaryDirectory() as scratch:
        archive = subprocess.check_output(["git", "archive", options.commit], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(Path(scratch, "then"), filter="data")
        releases = Release(Path(scratch, "then"), Path(scratch, "old")), Release(ROOT, Path(scratch, "new"))
        if commands:
            for release in releases:  # Compile, and cache the optimum.
                time_command(release, "compare S3 --events 16000")
                time_command(release, "train S3 --steps 4096")
        for command, rounds in commands.items():
            print_row(f"`{command}`", [[time_command(release, command) for release in releases] for _ in range(rounds)])
        if options.only in FIRST_USE:
            print_row(FIRST_USE, [[time_first_use(release) for release in releases] for _ in range(FIRST_USE_ROUNDS)])


if __name__ == "__main__":
    main()
