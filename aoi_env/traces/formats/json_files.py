"""JSON: the results of irtt, and RIPE Atlas pings. Any other is refused, with what it seems to be."""

import json
import math
import re
from collections import Counter
from typing import Any

import numpy as np

from aoi_env.base.errors import InputError, brief, choose
from aoi_env.traces.doubts import not_understood
from aoi_env.traces.recording import REORDERED, Links, Options, Recording, fill_times
from aoi_env.traces.text import Text

MAX_BYTES = 512 << 20
_OPENS = re.compile(r'\s*(\{\s*["}]|\[\s*([\[{"\]]|null|(-?[\d.]+(e-?\d+)?|NaN)\s*(,|\]\s*$)))')
_AROUND = re.compile(r"^(?:```|//).*", re.MULTILINE)  # Fences and comments, as in JSON that was pasted.
_SPACE = re.compile(r"[\s,]*")
_OTHERS = {"intervals": "iperf3 output", "x_values": "a flent data file", "report": "an mtr report, which is by hop"}
_IRTT_COLUMNS, _ATLAS_LINK = ("rtt", "send", "receive"), ("prb_id", "dst_addr", "af")
_ANSWERED, _LOST_UP, _LOST_DOWN, _LOST_SOMEWHERE = "false", "true_up", "true_down", "true"  # irtt's values of `lost`.


def is_json(text: Text) -> bool:
    head = _AROUND.sub("", text.read(4096))
    return bool(_OPENS.match(head)) and not re.match(r"\s*\[\d+,\d+\] ", head)  # A ping stamp with a decimal comma.


def _documents(text: Text) -> list[Any]:
    """The elements of an array, or the values that follow one another."""
    if text.path.stat().st_size > MAX_BYTES:
        raise InputError(f"this JSON has more than {MAX_BYTES >> 20} MiB, which is the limit; use a part of it.")
    content, decoder, documents, place = _AROUND.sub("", text.read()), json.JSONDecoder(), [], 0
    try:
        while (place := _SPACE.match(content, place).end()) < len(content):  # type: ignore[union-attr]
            value, place = decoder.raw_decode(content, place)
            documents += value if isinstance(value, list) else [value]
    except (ValueError, RecursionError) as error:
        raise InputError(f"this JSON is cut off or damaged ({error}); copy it again.") from None
    return documents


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
    raise not_understood(f"this is JSON: {what}. Of JSON, only irtt's results and RIPE Atlas pings are read")


def _irtt_fates(run: Any) -> list[str]:
    """Each probe's `lost`. Where irtt left its direction open, the server's count tells how many were lost going up."""
    fates = [str(trip["lost"]).lower() for trip in run["round_trips"] or ()]
    unknown = [index for index, fate in enumerate(fates) if fate == _LOST_SOMEWHERE]
    if unknown and (arrived := run.get("stats", {}).get("server_packets_received")):
        lost_up = min(max(len(fates) - arrived - fates.count(_LOST_UP), 0), len(unknown))
        for rank, index in enumerate(unknown):
            fates[index] = _LOST_UP if rank * lost_up % len(unknown) < lost_up else _LOST_DOWN  # Evenly spread.
    return fates


def _read_irtt(runs: list[Any], options: Options) -> Recording:
    """Its durations and wall clock times are in nanoseconds.

    One way, the loss is as irtt counts it: going up, of all probes; coming down, of those that reached the server.
    """
    column = choose("column", str(options.column or "rtt").lower(), _IRTT_COLUMNS)
    rows, markers, skipped = [], Counter[str](), Counter[str]()
    for run in runs:
        address = run.get("config", {}).get("remote_address", "")
        for trip, fate in zip(run["round_trips"] or (), _irtt_fates(run), strict=True):
            if (column, fate) == ("receive", _LOST_UP):
                skipped["lost in the other direction"] += 1
                continue
            if fate == _ANSWERED and column not in trip["delay"]:
                raise InputError(f"this irtt run has no {column} delays, which need the server's timestamps; use rtt.")
            delay = trip["delay"][column] / 1e6 if fate == _ANSWERED else math.inf
            if (column, fate) == ("send", _LOST_DOWN):
                delay = math.nan
            elif fate != _ANSWERED:
                markers[fate] += 1
            rows.append((delay, trip.get("timestamps", {}).get("client", {}).get("send", {}).get("wall"), address))
    delays, walls = np.array([delay for delay, _, _ in rows], dtype=float), [wall for _, wall, _ in rows]
    if (delays < 0).any():
        raise InputError(f"some {column} delays are negative, so the two clocks were not in step; use rtt.")
    notes = [] if column == "rtt" else ["one-way delays are only as right as the two clocks agree"]
    if column != "rtt" and (count := markers[_LOST_SOMEWHERE]):
        notes.append(f"{count} probe(s) were lost in an unknown direction, and count as lost in this one")
    if len(untold := np.flatnonzero(np.isnan(delays))):
        told = np.flatnonzero(np.isfinite(delays))
        delays[untold] = delays[told[(np.searchsorted(told, untold) - 1).clip(0)]] if len(told) else math.inf
        notes.append(f"{len(untold)} probe(s) arrived, but their replies were lost; each takes the delay before it")
    start = next(filter(None, walls), 0)
    seconds = fill_times(np.array([(wall - start) / 1e9 if wall else math.nan for wall in walls]))
    links = Links.among("remote_address", (address for _, _, address in rows))
    return Recording(delays, seconds, "ms", None, column, dict(markers), dict(skipped), tuple(notes), links)


def _read_atlas(results: list[Any], options: Options) -> Recording:
    """Each result has a few probes, and one timestamp in seconds. A link is a probe, a target and an IP version."""
    choose("column", str(options.column or "rtt").lower(), ("rtt",))
    rows, markers, skipped = [], Counter[str](), Counter[str]()
    ordered = sorted(results, key=lambda result: result["timestamp"])
    for result in ordered:
        if result.get("type", "ping") != "ping":
            skipped["not a ping"] += 1
            continue
        link = f"{result['prb_id']} to {result.get('dst_name') or result.get('dst_addr') or result.get('addr')}"
        version = result.get("af") or (6 if ":" in str(result.get("dst_addr")) else 4)
        for probe in result["result"]:
            if probe.get("dup") or not ({"rtt", "x", "error"} & probe.keys()):
                skipped["duplicate reply" if probe.get("dup") else "late reply"] += 1
            elif "rtt" not in probe and "x" not in probe and not result.get("sent"):
                skipped["never sent"] += 1
            else:
                is_reply = probe.get("rtt", -1) >= 0
                markers.update([] if is_reply else ["*" if "x" in probe else "error"])
                rows.append((probe["rtt"] if is_reply else math.inf, result["timestamp"], link, version))
    delays, seconds = np.array([(delay, time) for delay, time, _, _ in rows], dtype=float).reshape(-1, 2).T.copy()
    versions = Counter(link for link, _ in {(link, version) for _, _, link, version in rows})
    names = (f"{link} over IPv{version}" if versions[link] > 1 else link for _, _, link, version in rows)
    links = Links.among("prb_id with the target", names)
    by_link = [sorted(each, key=lambda result: repr([*map(result.get, _ATLAS_LINK)])) for each in (results, ordered)]
    notes = () if by_link[0] == by_link[1] else (REORDERED,)
    return Recording(delays, fill_times(seconds), "ms", None, "rtt", dict(markers), dict(skipped), notes, links)
