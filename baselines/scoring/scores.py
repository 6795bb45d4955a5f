"""What a score holds."""

import math
from dataclasses import InitVar, dataclass, field, make_dataclass
from typing import Any, Literal

from aoi_env import Decisions, States
from aoi_env.rollout.measuring.divergence import events_advice
from aoi_env.rollout.measuring.figures import Performance
from aoi_env.scenarios.family import ScenarioOrFamily
from aoi_env.scenarios.identity import fingerprint

FAULT_CAUSES = "If other seeds agree, the agent sees what a sender cannot, or aoi-env is wrong"
Method = Literal["solver", "formula", "simulation", "regret"]
KeptDecisions = tuple[States, Decisions]
NO_GAP = "the run was too short to give a gap"
# The widest half-width that still gives a figure, as a share of the cost. It takes about 25 rare events to get there.
_WIDEST = 0.5
_EVENTS_PER_WIDTH = 10  # A run whose half-width is k times the cost needs about k times this many times its events.


# A dataclass orders its fields by where they first appear among its bases. This base holds nothing but the order in
# which `Score` has always taken its arguments, where its own fields lie between those of `Performance`.
_ORDER = "cost age gap ci95 route_shares method diverged warning gap_at_most sampling_rate over_budget peak_age"
_ORDER += " violation violation_ci95 gap_ci95 steps copies scenario scenario_id env_keywords penalty"
_InOrder: Any = make_dataclass("_InOrder", _ORDER.split(), frozen=True)


@dataclass(frozen=True)
class Score(Performance, _InOrder):
    """A `Performance`, and how far it is from the optimum. Costs and times are in the scenario's unit.

    `Performance` describes `cost`, `age`, `route_shares`, `diverged`, `warning`, `sampling_rate`, `sampling_rate_ci95`,
    `peak_age`, `violation`, `violation_ci95`, `penalty` and `penalty_ci95`.

    Attributes:
        gap: `cost` over the reference's cost, minus 1. It is never clipped. The reference is the optimum, or where
            that cannot be computed, the best known policy. Samples over a budget count at its price. It is NaN
            where the interval swamps it, and `warning` then says how many events would give one.
        ci95: The half-width of the 95% interval on `cost`; for the solver's results, their error estimate.
        method: Where `cost` comes from: "solver", "formula", "simulation" or "regret".
        gap_at_most: The gap from the least that the optimum can be: the lower bound, or the solver's cost less its
            error. None where no bound is known, as with a replayed route beside a drawn one.
        over_budget: Whether `sampling_rate` is above the scenario's `max_sampling_rate`, beyond noise.
        gap_ci95: The half-width of the 95% interval on `gap`, with the error of the reference's cost.
        steps: The env steps that were counted, over all copies; 0 where the cost needed no run of its own.
        copies: The copies of the env that took them.
        scenario: The name of the scenario or family.
        scenario_id: A digest of its costs and laws as stated. It ends in "-replay" if its traces were replayed.
        env_keywords: From `evaluate`: the env's `actions`, `wait_buckets`, `observation`, `knowledge`, `reward` and
            `reference_rate`, and `told_optimum`: whether the reward was centered within 1% of the reference's cost.
            None for a score that comes from no env, or from copies that differ in these.
        decisions: `States` and `Decisions`: a random sample of the run, from which the report draws a policy map. It is
            no field, so `asdict` leaves it out. None on a family, in replay, and where there was no run or no cost.
    """

    # mypy does not see that order. `field()` takes away the default that `ci95` has in `Performance`.
    gap: float  # type: ignore[misc]
    ci95: float = field()
    method: Method  # type: ignore[misc]
    gap_at_most: float | None = None
    over_budget: bool = False
    gap_ci95: float = math.nan
    steps: int = field(default=0, kw_only=True)
    copies: int = field(default=0, kw_only=True)
    scenario: str | None = field(default=None, kw_only=True)
    scenario_id: str | None = field(default=None, kw_only=True, repr=False)
    env_keywords: dict[str, Any] | None = field(default=None, kw_only=True, repr=False, hash=False)
    penalty: float = field(default=math.nan, kw_only=True)
    decisions: InitVar[KeptDecisions | None] = field(default=None, kw_only=True)

    def __post_init__(self, decisions: KeptDecisions | None) -> None:
        object.__setattr__(self, "decisions", decisions)


@dataclass(frozen=True)
class FamilyScore(Score):  # type: ignore[misc]
    """A `Score` on a family. Each of its figures is a mean over the test networks, from a reset to the `horizon`.

    With the `method` "regret", the cheap start at age 0 is paid for. With "simulation" it is not, and `gap` is too low
    by about half a time scale over the horizon. The intervals are for these very networks.

    Attributes:
        worst_gap: The largest gap of any network.
        worst_network: That network's name.
        network_gaps: The gap of each, in the order of the family's `tests`.
        horizon: The clock time at which an episode ends.
        regret: The cost above the optimum's so far, over the optimum's cost per unit time, at 50 even times up to the
            horizon. It is a time, and ends at `gap` × `horizon`.
    """

    worst_gap: float = math.nan
    worst_network: str | None = None
    network_gaps: tuple[float, ...] = field(default=(), repr=False)
    horizon: float = math.nan
    regret: tuple[float, ...] = field(default=(), repr=False)


def is_swamped(cost: float, ci95: float, reference_cost: float) -> bool:
    """Whether an interval is too wide to give a gap: a large part of the cost, and reaching down to the reference's.

    So it is under a deadline that is missed too seldom for the run to see it, where the gap would read -100%.
    """
    return math.isfinite(cost) and ci95 > max(_WIDEST * cost, cost - reference_cost)


def why_no_gap(cost: float, ci95: float, reference_cost: float, events: int) -> str:
    """The warning for a swamped gap from a run of so many `events`."""
    needed = _EVENTS_PER_WIDTH * events * max(ci95 / max(cost, reference_cost), 1.0)
    return (
        f"{NO_GAP}: the cost may be anything up to {cost + ci95:.2g}, since it rests on events that the run met too "
        f"seldom, such as missed deadlines; {events_advice(needed)}"
    )


def scenario_id(scenario: ScenarioOrFamily) -> str:
    digest = fingerprint(scenario)[:16]
    return f"{digest}-replay" if scenario.replay else digest


def scenario_fields(scenario: ScenarioOrFamily) -> dict[str, Any]:
    """Those of a `Score` that tell where it was measured."""
    return {"scenario": scenario.name, "scenario_id": scenario_id(scenario)}
