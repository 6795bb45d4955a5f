"""Which bound holds for a scenario."""

from functools import lru_cache

from aoi_env.base.errors import InputError
from aoi_env.scenarios.loading import ScenarioLike, load_scenario
from aoi_env.scenarios.scenario import Scenario
from aoi_env.traces.law import Trace
from baselines.bounds.clairvoyant import clairvoyant_bound
from baselines.bounds.independent import Bound, independent_bound
from baselines.cache import remembered


def why_no_bound(scenario: Scenario) -> str | None:
    if scenario.longest_memory:
        return "a route has a memory, and the bound's proof needs independent delays"
    if scenario.replay:
        for number, route in enumerate(scenario.routes, 1):
            if not isinstance(route, Trace):
                return f"route {number} is drawn at random beside a replayed one"
    return None


@lru_cache(maxsize=64)
def bound(scenario: Scenario) -> Bound:
    if reason := why_no_bound(scenario):
        raise InputError(f"{scenario.name} has no lower bound, because {reason}.")
    compute = independent_bound if scenario.has_independent_delays else clairvoyant_bound
    return Bound(*remembered(scenario, "lower bound", lambda: compute(scenario)))


def lower_bound(scenario: ScenarioLike) -> float:
    """A cost per unit time that no policy can beat, for 1 to 8 routes; within the budget, if there is one.

    With independent delays it is tight where delays have floors, and loose where they vary widely, or where preemption
    has a cost. In replay it is the cost of a sender that knows every delay in advance.

    Args:
        scenario: A built-in name, a path, a dict or a `Scenario`.

    Returns:
        The bound, in the scenario's unit of time.

    Raises:
        InputError: If the scenario is invalid, has a memory, or draws a route at random beside a replayed one.

    Example:
        >>> from baselines import lower_bound
        >>> print(f"{lower_bound('Quad'):.3f}")
        1.175
    """
    return bound(load_scenario(scenario)).cost
