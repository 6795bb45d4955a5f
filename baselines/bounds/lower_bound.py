"""Which bound holds for a scenario."""

from functools import lru_cache

from aoi_env.scenarios.loading import ScenarioLike, load_scenario
from aoi_env.scenarios.scenario import Scenario
from aoi_env.scenarios.timescale import time_scale
from baselines.bounds.clairvoyant import clairvoyant_bound
from baselines.bounds.independent import Bound, independent_bound
from baselines.cache import remembered
from baselines.support import LOWER_BOUND

_TRIED_PRICES = 8  # Each takes a bound of its own. The best bound is flat in the price, so a few are enough.


def _with_a_price_on_charge(scenario: Scenario) -> Bound:
    """A Lagrangian relaxation: in the battery's place, each packet pays a price, and each unit that comes earns it.

    No policy with the battery sends more packets than units come, so the bound holds at every price.
    """
    from scipy.optimize import minimize_scalar

    assert scenario.battery
    rate = scenario.battery.recharge_rate

    def negated_bound(root: float) -> float:
        price = root**2 * time_scale(scenario) / rate  # At a root of 1, the packets cost as much as a typical age.
        costs = zip(scenario.routes, scenario.route_costs, strict=True)
        routes = tuple(route.model_copy(update={"transmission_cost": cost + price}) for route, cost in costs)
        return price * rate - independent_bound(scenario.model_copy(update={"battery": None, "routes": routes})).cost

    return Bound(-float(minimize_scalar(negated_bound, bounds=(0, 1), options={"maxiter": _TRIED_PRICES}).fun), 0.0)


@lru_cache(maxsize=64)
def bound(scenario: Scenario) -> Bound:
    LOWER_BOUND.check(scenario)
    if scenario.is_real_network:  # A sender whose acknowledgements are instant could delay and lose them by itself.
        return bound(scenario.idealised())
    compute = independent_bound if scenario.has_independent_delays else clairvoyant_bound
    if scenario.battery:
        compute = _with_a_price_on_charge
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
