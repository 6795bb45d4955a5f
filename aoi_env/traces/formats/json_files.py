"""JSON: the results of irtt, and RIPE Atlas pings. Any other is refused, with what it seems to be."""

import json
import math
import re
from collections import Counter
from typing import Any

import numpy as np

from aoi_env.base.errors import InputError, brief, choose
from aoi_env.traces.recording import Links, Options, Recording, fill_times
from aoi_env.traces.text import Text

MAX_BYTES = 512 << 20
_OPENS = re.compile(r'\s*(\{\s*["}]|\[\s*([\[{"\]]|null|(-?[\d.]+(e-?\d+)?|NaN)\s*(,|\]\s*$)))')
_AROUND = re.compile(r"^(?:```|//).*", re.MULTILINE)  # Fences and comments, as in JSON that was pasted.
_SPACE = re.compile(r"[\s,]*")
_OTHERS = {"intervals": "iperf3 output", "x_values": "a flent data file", "report": "an mtr report, which is by hop"}
# For each of irtt's delays: the loss that happens after it, or before it, and so says nothing of it.
_IRTT = {"rtt": None, "send": "true_down", "receive": "true_up"}


def is_json(text: Text) -> bool:
    head = _AROUND.sub("", text.read(4096))
    return bool(_OPENS.match(head)) and not re.match(r"\s*\[\d+,\d+\] ", head)  # A ping stamp with a decimal comma.


def _documents(text: Text) -> list[Any]:
    """The elements of an array, or the values that follow one another."""
    if text.path.stat().st_size > MAX_BYTES:
        raise InputError(f"this JSON has more than {MAX_BYTES >> 20} MiB, which is the limit; use a part of it.")
    content, decoder, found, place = _AROUND.sub("", text.read()), json.JSONDecoder(), [], 0
    try:
        while (place := _SPACE.match(content, place).end()) < len(content):  # type: ignore[union-attr]
            value, place = decoder.raw_decode(content, place)
            found += value if isinstance(value, list) else [value]
    except (ValueError, RecursionError) as error:
        raise InputError(f"this JSON is cut off or damaged ({error}); copy it again.") from None
    return found


def read_json(text: Text, options: Options) -> Recording:
    documents = _documents(text)
    first = documents[0] if documents and isinstance(documents[0], dict) else {}
    is_atlas = "prb_id" in first and "result" in first
    try:
        if "round_trips" in first:
            return _read_irtt(documents, options)
        if is_atlas and first.get("type", "ping") == "ping" and isinstance(first["result"], list):
            return _read_atlas(documents, options)
    except (AttributeError, KeyError, TypeError, OverflowError) as error:
        fault = f"lacks the key {error}" if isinstance(error, KeyError) else "has a value of the wrong type"
        raise InputError(
            f"this JSON is like {'RIPE Atlas' if is_atlas else 'irtt'}'s, but an entry {fault}; "
            "give the file as the tool wrote it."
        ) from None
    what = next((name for key, name in _OTHERS.items() if key in first), None)
    what = f"a RIPE Atlas result of type {brief(first.get('type'))}" if is_atlas else what
    what = what or (f"an object with the keys {brief(list(first), 100)}" if first else "a list of plain values")
    raise InputError(
        f"this is JSON: {what}. Of JSON, only irtt's results and RIPE Atlas pings are read, whatever the column; "
        "export the delays as a table, or one to a line."
    )


def _read_irtt(runs: list[Any], options: Options) -> Recording:
    """Its durations and wall clock times are in nanoseconds."""
    column = choose("column", str(options.column or "rtt").lower(), _IRTT)
    trips = [
        (run.get("config", {}).get("remote_address", ""), trip) for run in runs for trip in run["round_trips"] or ()
    ]
    kept = [(address, trip) for address, trip in trips if trip["lost"] != _IRTT[column]]
    markers = Counter(str(trip["lost"]).lower() for _, trip in kept if trip["lost"] not in ("false", False))
    if any(column not in trip["delay"] for _, trip in kept if trip["lost"] in ("false", False)):
        raise InputError(f"this irtt run has no {column} delays, which need the server's timestamps; use rtt.")
    delays = np.array(
        [trip["delay"][column] / 1e6 if trip["lost"] in ("false", False) else math.inf for _, trip in kept]
    )
    if not (delays >= 0).all():
        raise InputError(f"some {column} delays are negative, so the two clocks were not in step; use rtt.")
    walls = [trip.get("timestamps", {}).get("client", {}).get("send", {}).get("wall") for _, trip in kept]
    start = next(filter(None, walls), 0)
    seconds = fill_times(np.array([(wall - start) / 1e9 if wall else math.nan for wall in walls]))
    skipped = {"lost in the other direction": len(trips) - len(kept)} if len(kept) < len(trips) else {}
    notes = ("one-way delays are only as right as the two clocks agree",) * (column != "rtt")
    if column != "rtt" and markers["true"]:
        notes += (f"{markers['true']} probe(s) were lost in an unknown direction, and count as lost in this one",)
    links = Links.among("remote_address", (address for address, _ in kept))
    return Recording(delays, seconds, "ms", None, column, dict(markers), skipped, notes, links)


def _read_atlas(results: list[Any], options: Options) -> Recording:
    """Each result has a few probes, and one timestamp in seconds. A link is a probe and its target."""
    choose("column", str(options.column or "rtt").lower(), ("rtt",))
    rows, markers, skipped = [], Counter[str](), Counter[str]()
    for result in sorted(results, key=lambda each: each["timestamp"]):
        if result.get("type", "ping") != "ping":
            skipped["not a ping"] += 1
            continue
        link = f"{result['prb_id']} to {result.get('dst_name') or result.get('dst_addr') or result.get('addr')}"
        for probe in result["result"]:
            if probe.get("dup") or not ({"rtt", "x", "error"} & probe.keys()):
                skipped["duplicate reply" if probe.get("dup") else "late reply"] += 1
            elif "rtt" not in probe and "x" not in probe and not result.get("sent"):
                skipped["never sent"] += 1
            else:
                is_reply = probe.get("rtt", -1) >= 0
                markers.update([] if is_reply else ["*" if "x" in probe else "error"])
                rows.append((probe["rtt"] if is_reply else math.inf, result["timestamp"], link))
    delays, seconds = (np.array([row[index] for row in rows], dtype=float) for index in range(2))
    links = Links.among("prb_id with the target", (row[2] for row in rows))
    return Recording(delays, fill_times(seconds), "ms", None, "rtt", dict(markers), dict(skipped), links=links)
