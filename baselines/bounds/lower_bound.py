"""Which bound holds for a scenario."""

from functools import lru_cache

from aoi_env.scenarios.loading import ScenarioLike, load_scenario
from aoi_env.scenarios.scenario import Scenario
from baselines.bounds.clairvoyant import clairvoyant_bound
from baselines.bounds.independent import Bound, independent_bound
from baselines.cache import remembered
from baselines.support import LOWER_BOUND


@lru_cache(maxsize=64)
def bound(scenario: Scenario) -> Bound:
    LOWER_BOUND.check(scenario)
    if scenario.is_real_network:  # A sender whose acknowledgements are instant could delay and lose them by itself.
        return bound(scenario.idealised())
    compute = independent_bound if scenario.has_independent_delays else clairvoyant_bound
    return Bound(*remembered(scenario, "lower bound", lambda: compute(scenario)))


def lower_bound(scenario: ScenarioLike) -> float:
    """A cost per unit time that no policy can beat, for 1 to 8 routes; within the budget, if there is one.

    With independent delays it is tight where delays have floors, and loose where they vary widely, or where preemption
    has a cost. In replay it is the cost of a sender that knows every delay in advance. With `ack`, it is the bound
    for instant acknowledgements. With a battery, it holds for any capacity, so it is loose for a small one.

    Args:
        scenario: A built-in name, a path, a dict or a `Scenario`.

    Returns:
        The bound, in the scenario's unit of time.

    Raises:
        InputError: If the scenario is invalid, has a memory, a penalty or packets that travel on, or draws a route at
            random beside a replayed one.

    Example:
        >>> from aoi_env import lower_bound
        >>> print(f"{lower_bound('Quad'):.3f}")
        1.175
    """
    return bound(load_scenario(scenario)).cost
