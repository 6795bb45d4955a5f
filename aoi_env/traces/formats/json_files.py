"""JSON: the results of irtt, and RIPE Atlas pings. In the account, each probe's entry counts as a line."""

import json
import math
import re
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from aoi_env.base.errors import InputError, brief, choose
from aoi_env.traces.account import DELAY, DUPLICATE, LOST, SKIPPED, Account, Reason
from aoi_env.traces.recording import Links, Options, Recording, fill_times, not_understood
from aoi_env.traces.text import Text

MAX_BYTES = 512 << 20
_OPENS = re.compile(r'\s*(\{\s*["}]|\[\s*([\[{"\]]|null|(-?[\d.]+(e-?\d+)?|NaN)\s*(,|\]\s*$)))')
_AROUND = re.compile(r"^(?:```|//).*", re.MULTILINE)  # Fences and comments, as in JSON that was pasted.
_SPACE = re.compile(r"[\s,]*")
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
        tool = "RIPE Atlas" if is_atlas else "irtt"
        raise InputError(f"this JSON is like {tool}'s, but an entry {fault}; give it as the tool wrote it.") from None
    what = f"an object with the keys {brief(list(first), 100)}" if first else "a list of plain values"
    what = f"a RIPE Atlas result of type {brief(first.get('type'))}" if is_atlas else what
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
    column = choose("column", str(options.column or "rtt").lower(), ("rtt", "send", "receive"))
    entries = [(run, *entry) for run in runs for entry in zip(run["round_trips"] or (), _irtt_fates(run), strict=True)]
    rows, account = [], Account(options.unclear)
    for place, (run, trip, fate) in enumerate(entries, 1):
        if (column, fate) == ("receive", _LOST_UP):
            account.add(Reason(SKIPPED, "lost in the other direction"), [place])
            continue
        if fate == _ANSWERED and column not in trip["delay"]:
            raise InputError(f"this irtt run has no {column} delays, which need the server's timestamps; use rtt.")
        delay = trip["delay"][column] / 1e6 if fate == _ANSWERED else math.inf
        is_open = fate == _LOST_SOMEWHERE and column != "rtt"
        reason = Reason(LOST, "in an unknown direction", DELAY) if is_open else Reason(LOST, fate)
        if fate != _ANSWERED and ((column, fate) == ("send", _LOST_DOWN) or not account.add(reason, [place])):
            delay = math.nan
        wall = trip.get("timestamps", {}).get("client", {}).get("send", {}).get("wall")
        rows.append((delay, wall, run.get("config", {}).get("remote_address", "")))
    account.quote(json.dumps(trip) for _, trip, _ in entries)
    delays, walls = np.array([delay for delay, _, _ in rows], dtype=float), [wall for _, wall, _ in rows]
    if (delays < 0).any():
        raise InputError(f"some {column} delays are negative, so the two clocks were not in step; use rtt.")
    notes = [] if column == "rtt" else ["one-way delays are only as right as the two clocks agree"]
    if len(untold := np.flatnonzero(np.isnan(delays))):
        told = np.flatnonzero(np.isfinite(delays))
        delays[untold] = delays[told[(np.searchsorted(told, untold) - 1).clip(0)]] if len(told) else math.inf
        notes.append(f"{len(untold)} probe(s) arrived, but their replies were lost; each takes the delay before it")
    start = next(filter(None, walls), 0)
    seconds = fill_times(np.array([(wall - start) / 1e9 if wall else math.nan for wall in walls]))
    links = Links.among("remote_address", [address for _, _, address in rows])
    return Recording(delays, seconds, "ms", None, column, account, tuple(notes), links)


def _atlas_reason(result: Any, probe: Any) -> Reason | None:
    """None for a reply."""
    if probe is result or not ({"rtt", "x", "error", "dup"} & probe.keys()):
        return Reason(SKIPPED, "not a ping" if probe is result else "late reply")
    if probe.get("dup") or not ({"rtt", "x"} & probe.keys() or result.get("sent")):
        return DUPLICATE if probe.get("dup") else Reason(SKIPPED, "never sent")
    return None if probe.get("rtt", -1) >= 0 else Reason(LOST, "*" if "x" in probe else "error")


def _read_atlas(results: list[Any], options: Options) -> Recording:
    """Each result has a few probes, and one timestamp in seconds. A link is a probe, a target and an IP version."""
    choose("column", str(options.column or "rtt").lower(), ("rtt",))
    rows, account = [], Account()
    probes = (result["result"] if result.get("type", "ping") == "ping" else [result] for result in results)
    entries = [(result, probe) for result, own in zip(results, probes, strict=True) for probe in own]
    for place, (result, probe) in enumerate(entries, 1):
        if not (reason := _atlas_reason(result, probe)) or account.add(reason, [place]):
            link = f"{result['prb_id']} to {result.get('dst_name') or result.get('dst_addr') or result.get('addr')}"
            version = result.get("af") or (6 if ":" in str(result.get("dst_addr")) else 4)
            rows.append((math.inf if reason else probe["rtt"], result["timestamp"], link, version))
    account.quote(json.dumps(probe) for _, probe in entries)
    delays, seconds = np.array([(delay, time) for delay, time, _, _ in rows], dtype=float).reshape(-1, 2).T.copy()
    versions = Counter(link for link, _ in {(link, version) for _, _, link, version in rows})
    names = [f"{link} over IPv{version}" if versions[link] > 1 else link for _, _, link, version in rows]
    links = Links.among("prb_id with the target", names)
    return replace(Recording(delays, None, "ms", None, "rtt", account, links=links).timed(seconds), start=0.0)
