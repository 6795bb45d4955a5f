"""A belief through one step: the law that it gives a packet, what the packet's end teaches, and its drift.

Each kernel takes `problem.belief_axes` as an argument, so that without a memory it compiles to nothing.
"""

import numpy as np

from aoi_env.kernel.compiling import hot
from baselines.solver.acoe.problem import NO_PACKET, BeliefAxes, Laws
from baselines.solver.acoe.tables import look_up


@hot
def survival_under(
    laws: Laws, axes: BeliefAxes | None, route: int, belief: float, time: float
) -> tuple[float, float, float]:
    """A packet's survival function, its integral from 0, and what the second part adds to the former."""
    if axes is not None:  # noqa: SIM102 (numba settles this test alone at compile time)
        if axes.rates[route] > 0:
            first, first_area = look_up(laws, axes.first_part[route], time)
            second, second_area = look_up(laws, axes.first_part[route] + 1, time)
            return first + belief * (second - first), first_area + belief * (second_area - first_area), belief * second
    survival, area = look_up(laws, route, time)
    return survival, area, 0.0


@hot
def drifted(axes: BeliefAxes, route: int, belief: float, time: float) -> float:
    weight = axes.nodes[route, axes.at_weight[route]]
    return belief + (belief - weight) * np.expm1(-axes.rates[route] * time)


@hot
def belief_if_free(
    laws: Laws, axes: BeliefAxes, route: int, belief: float, service_age: float, elapsed: float
) -> float:
    """The belief after `elapsed`, if the route stays idle or its packet is dropped then."""
    if service_age == NO_PACKET:
        return drifted(axes, route, belief, elapsed)
    survival, _, of_second = survival_under(laws, axes, route, belief, service_age + elapsed)
    return drifted(axes, route, of_second / survival if survival > 0 else belief, service_age + elapsed)
