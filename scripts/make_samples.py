"""Write the synthetic delay files of docs/traces.md. No network was measured for them."""

import argparse
from pathlib import Path

import numpy as np

PROBES = 400
_START, _INTERVAL = 1_700_000_000, 0.2


def cellular(generator: np.random.Generator) -> str:
    """Linux `ping -D` on a quick link with spells of congestion, which make its delays correlated."""
    lines = ["# Synthetic: written by scripts/make_samples.py", "PING 192.0.2.1 (192.0.2.1) 56(84) bytes of data."]
    congested = False
    for number in range(1, PROBES + 1):
        congested = generator.random() < (0.8 if congested else 0.08)
        delay = 18 + generator.gamma(3, 30 if congested else 2)
        if generator.random() > 0.02:
            stamp = _START + number * _INTERVAL + delay / 1000
            lines.append(f"[{stamp:.6f}] 64 bytes from 192.0.2.1: icmp_seq={number} ttl=57 time={delay:.3g} ms")
    return "\n".join(lines) + "\n"


def satellite(generator: np.random.Generator) -> str:
    """A spreadsheet's export of a slower, steady link: a title, semicolons, decimal commas, and -1 for no reply."""
    lines = ["Synthetic: written by scripts/make_samples.py", "", "Timestamp;RTT (ms)"]
    for number in range(PROBES):
        delay = "-1" if generator.random() < 0.03 else f"{38 + generator.gamma(4, 1.5):.1f}"
        lines.append(f"{_START + number * _INTERVAL:.1f};{delay}".replace(".", ","))
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", default=Path(__file__).parents[1] / "docs" / "samples")
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)
    for name, write in (("cellular.txt", cellular), ("satellite.csv", satellite)):
        (folder / name).write_text(write(np.random.default_rng(0)), encoding="utf-8", newline="")
