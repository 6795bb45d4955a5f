"""When two scenarios, or two families, are the same. Names and file paths never matter."""

import hashlib
import json
from functools import lru_cache
from typing import Any

import numpy as np
from pydantic import BaseModel

from aoi_env.laws.parametric import Law, Same, ScipyLaw
from aoi_env.scenarios.family import Family, ScenarioOrFamily
from aoi_env.scenarios.penalty import Penalty
from aoi_env.scenarios.scenario import Scenario
from aoi_env.scenarios.support import Feature
from aoi_env.traces.law import Trace
from aoi_env.traces.recording import Recording
from aoi_env.traces.replay import Schedule

_LABELS = {"name", "replay", "file", "column", "decimal", "link", "kind", "lost", "unclear", "part"}


def _stated(value: Any) -> Any:
    """The numbers that the user stated. Defaults are left out, so that a new key leaves old digests as they are."""
    if isinstance(value, ScipyLaw):
        try:
            return value.model_dump()
        except ValueError:  # A law without a name cannot be stored either, so its digest need not last.
            return hashlib.sha256(np.concatenate(value.pieces()).tobytes()).hexdigest()
    if isinstance(value, BaseModel):
        fields = type(value).model_fields
        kept = [key for key in fields if key == "law" or getattr(value, key) != fields[key].default]
        stated = {key: _stated(getattr(value, key)) for key in kept if key not in _LABELS}
        return value.model_dump() if isinstance(value, Penalty) else stated
    if isinstance(value, Family):
        return _stated((value.scenarios, value.tests, value.horizon))
    if isinstance(value, Recording):
        return value.digest.hex()
    if isinstance(value, Schedule):
        return hashlib.sha256(value.probes.astype("<i8").tobytes() + value.holds.astype("<f8").tobytes()).hexdigest()
    return [_stated(part) for part in value] if isinstance(value, tuple) else value


@lru_cache(maxsize=64)
def fingerprint(scenario: ScenarioOrFamily) -> str:
    """A digest of the costs and the laws as stated. Nothing computed enters it, so every library version agrees."""
    return hashlib.sha256(json.dumps(_stated(scenario), sort_keys=True).encode()).hexdigest()


def _terms(scenario: Scenario) -> dict[str, Any]:
    """All that it states besides its laws and its labels, so that a new key counts without being named here."""
    stated = {key: value for key, value in scenario if key not in {*_LABELS, "routes"}}
    return stated | {"transmission_cost": scenario.route_costs}


def _route_pairs(one: ScenarioOrFamily, other: ScenarioOrFamily) -> list[tuple[Law, Law]]:
    """Their routes side by side; or none, unless they are two scenarios on the same terms."""
    if isinstance(one, Scenario) and isinstance(other, Scenario) and _terms(one) == _terms(other):
        return list(zip(one.routes, other.routes, strict=True))
    return []


def _same_law(ours: Law, theirs: Law) -> bool:
    if ours == theirs:
        return True
    if not _same_ack(ours, theirs) or isinstance(ours, Same) != isinstance(theirs, Same):
        return False
    if ours.switching_rate != theirs.switching_rate or len(ours.spells()) != len(theirs.spells()):
        return False
    return all(
        our_weight == their_weight and all(map(np.array_equal, our_part.pieces(), their_part.pieces()))
        for (our_weight, our_part), (their_weight, their_part) in zip(ours.spells(), theirs.spells(), strict=True)
    )


def _same_ack(ours: Law, theirs: Law) -> bool:
    return _same_law(ours.ack, theirs.ack) if ours.ack and theirs.ack else ours.ack is theirs.ack


def same_ack_and_replaced(one: Scenario, other: Scenario) -> bool:
    """Whether two networks with as many routes agree in these two keys."""
    return one.replaced == other.replaced and all(map(_same_ack, one.routes, other.routes))


def same_problem(one: ScenarioOrFamily, other: ScenarioOrFamily) -> bool:
    """Whether the costs and the delay laws agree, however they were written. Replay may differ."""
    if pairs := _route_pairs(one, other):
        return all(_same_law(*pair) for pair in pairs)
    return Feature.FAMILY in one.features and (one is other or fingerprint(one) == fingerprint(other))


def same_but_for_traces(one: ScenarioOrFamily, other: ScenarioOrFamily) -> bool:
    """Whether they differ at most in their measured delays, as two parts of one log do."""
    pairs = _route_pairs(one, other)
    return bool(pairs) and all((_are_traces(*pair) and _same_ack(*pair)) or _same_law(*pair) for pair in pairs)


def _are_traces(*laws: Law) -> bool:
    return all(isinstance(law, Trace) for law in laws)


def _same_replay(ours: Trace, theirs: Trace) -> bool:
    # Before format 3 no schedule was saved, and such a run still belongs to the file that it was trained on.
    if ours.file == theirs.file and any(trace.schedule is None and not trace.data.source for trace in (ours, theirs)):
        ours, theirs = (trace.model_copy(update={"schedule": None}) for trace in (ours, theirs))
    return all(map(np.array_equal, ours.timeline(), theirs.timeline()))


def same_dynamics(one: ScenarioOrFamily, other: ScenarioOrFamily) -> bool:
    """Like `same_problem`, and both replay the same sequences, or neither replays."""
    if one.replay != other.replay or not same_problem(one, other):
        return False
    pairs: list[Any] = _route_pairs(one, other) if one.replay else []
    return all(_same_replay(*pair) for pair in pairs if _are_traces(*pair))
