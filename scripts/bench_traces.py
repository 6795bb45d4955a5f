"""How long a million and ten million samples take to read, beside numpy.loadtxt on the clean table."""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from aoi_env.traces.reader import read_trace

FORMATS = {
    "one number a line": ("", "{1}\n"),
    "CSV with timestamps": ("timestamp,rtt_ms,ttl\n", "{2},{1},57\n"),
    "Linux ping -D": ("", "[{2}.5] 64 bytes from 192.0.2.1: icmp_seq={0} ttl=57 time={1} ms\n"),
}


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def main() -> None:
    print("| Format | 10^6 samples, s | 10^7 samples, s | Growth | Time ÷ `loadtxt`, at 10^6 |\n" + "|---" * 5 + "|")
    delays = np.random.default_rng(0).lognormal(3, 0.5, 10**6).round(1).tolist()
    for name, (header, row) in FORMATS.items():
        with tempfile.TemporaryDirectory() as folder:
            path, times, peer = Path(folder, "trace.txt"), [], "-"
            for count in (10**6, 10**7):
                with path.open("w") as file:
                    file.write(header)
                    file.writelines(row.format(n % 65536, delays[n % 10**6], 1_700_000_000 + n) for n in range(count))
                times.append(seconds(partial(read_trace, path)))
                if count == 10**6 and "ping" not in name:
                    peer = f"{times[0] / seconds(partial(np.loadtxt, path, delimiter=',', skiprows=1)):.1f}"
        print(f"| {name} | {times[0]:.2f} | {times[1]:.1f} | {times[1] / times[0]:.1f} | {peer} |", flush=True)


if __name__ == "__main__":
    main()
