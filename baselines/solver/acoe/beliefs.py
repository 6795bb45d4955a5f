"""The Bayes filter for a Markov-modulated route, whose hidden state is which of its two parts is in force.

The belief of an idle route is the chance that the second part is in force. That of a busy route is the chance that its
packet was drawn from the second part, given that it has not arrived yet. Interpolating in the service age then leaves
the belief as it is. With the belief at the send it would shift the odds, and the solver would exploit that error.

Each kernel takes `problem.belief_axes` as an argument, so that without a memory it compiles to nothing.
"""

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.kernel.compiling import hot
from baselines.solver.acoe.problem import BELIEF, FIRST_FACTOR, NO_PACKET, SECOND_FACTOR, BeliefAxes, Laws, look_up


@hot
def survival_under(
    laws: Laws, axes: BeliefAxes | None, beliefs: Floats, route: int, time: float
) -> tuple[float, float, float]:
    """A packet's survival function and its integral, up to a common factor; and the second part's term in it."""
    if axes is not None:  # noqa: SIM102 (numba settles this test alone at compile time)
        if axes.rates[route] > 0:
            first, first_area = look_up(laws, axes.first_part[route], time)
            second, second_area = look_up(laws, axes.first_part[route] + 1, time)
            of_first, of_second = beliefs[route, FIRST_FACTOR], beliefs[route, SECOND_FACTOR]
            area = of_first * first_area + of_second * second_area
            return of_first * first + of_second * second, area, of_second * second
    survival, area = look_up(laws, route, time)
    return survival, area, 0.0


@hot
def drifted(axes: BeliefAxes, route: int, belief: float, time: float) -> float:
    weight = axes.nodes[route, axes.at_weight[route]]
    return belief + (belief - weight) * np.expm1(-axes.rates[route] * time)


@hot
def beliefs_after(
    laws: Laws, axes: BeliefAxes, beliefs: Floats, route: int, service_age: float, elapsed: float
) -> tuple[float, float]:
    """If nothing arrives within `elapsed`: the belief while the route keeps its packet, and once it has none."""
    belief = beliefs[route, BELIEF]
    if service_age == NO_PACKET:
        return belief, drifted(axes, route, belief, elapsed)
    if elapsed > 0:
        survival, _, of_second = survival_under(laws, axes, beliefs, route, service_age + elapsed)
        belief = of_second / survival if survival > 0 else belief
    return belief, drifted(axes, route, belief, service_age + elapsed)
