"""A policy's embedded Markov chain with a battery. One of its steps runs to the next send or delivery.

Recharges spread a step over many sends, so the chain's matrix would be large. It is never built: each product with it
is a backward pass along the lines, and each product with its transpose a forward pass.
"""

from typing import NamedTuple

import numpy as np

from aoi_env.base.arrays import Array, Floats
from aoi_env.kernel.compiling import hot, routine
from baselines.solver.acoe.battery import (
    WAIT_ON,
    Pass,
    Scratch,
    locate_ages,
    new_scratch,
    recharge_chances,
    sweep_back,
    units_for,
)
from baselines.solver.acoe.interpolation import older_share, place, surround
from baselines.solver.acoe.line import NEGLIGIBLE, place_delivery, trace_line
from baselines.solver.acoe.problem import GridPolicy, GridProblem, first_row, locate


class _Flows(NamedTuple):
    """Where the steps from a set of states end."""

    after_sends: Floats  # [row, age]
    after_deliveries: Floats  # [row, age]
    sends: Floats  # [layout, mask]: by the layout at which the step began.


@hot
def _pass_on_sends(problem: GridProblem, layout: int, node: int, flows: _Flows, scratch: Scratch) -> None:
    """Move what `scratch.after` has gathered at this node to the states after the sends."""
    line, stencil = scratch.line, scratch.line.stencil
    place(problem, line.start, line.time[node], np.inf, stencil)
    for mask in range(1, len(problem.impulse_costs)):
        corners = surround(problem, mask, stencil)
        for charge in range(units_for(mask), problem.charges):
            sent, row = scratch.after[charge, mask], first_row(problem, charge - units_for(mask))
            for index in range(len(sent)):
                if sent[index] != 0:
                    flow, sent[index] = sent[index] * line.survival[node], 0.0
                    flows.sends[layout, mask] += flow
                    for corner in range(corners):
                        flows.after_sends[row + stencil.layout[corner], index] += flow * stencil.weight[corner]


@hot
def _pass_on_deliveries(problem: GridProblem, node: int, flows: _Flows, scratch: Scratch) -> None:
    """Add those in the cell that ends at `node`, of the senders in `scratch.totals`."""
    line, stencil = scratch.line, scratch.line.stencil
    for route in range(len(stencil.cell)):
        if line.arrival[node, route] <= NEGLIGIBLE:
            continue
        cell, fraction = locate(problem.axes.ages, place_delivery(problem, line, node, route))
        corners = surround(problem, 0, stencil)
        for charge in range(problem.charges):
            flow, weight_after = line.arrival[node, route] * scratch.totals[charge].sum(), 1.0
            for corner in range(corners):
                row, weight = first_row(problem, charge) + stencil.layout[corner], stencil.weight[corner]
                weight_after -= weight
                older = older_share(problem.penalty, fraction, weight, weight_after)
                flows.after_deliveries[row, cell] += flow * weight * (1 - older)
                flows.after_deliveries[row, cell + 1] += flow * weight * older


@routine
def _work_forward(problem: GridProblem, stops: Array, visits: Floats, flows: _Flows, scratch: Scratch) -> None:
    """The transpose of `work_back`. `scratch.totals` holds the visits that still wait, as if nothing could arrive."""
    ages, waiting, capacity = problem.axes.ages, scratch.totals, problem.charges - 1
    for layout in range(len(problem.layouts)):
        for charge in range(capacity + 1):
            for index in range(len(ages)):
                waiting[charge, index] = visits[first_row(problem, charge) + layout, index]
        nodes = trace_line(problem, (problem.layouts[layout], problem.beliefs[layout]), np.inf, False, scratch.line)
        for node in range(nodes):
            at_start, at_end = recharge_chances(problem, scratch.line, node) if node < nodes - 1 else (0.0, 0.0)
            locate_ages(ages, ages, scratch.line.time[node], scratch)
            for charge in range(capacity + 1):
                for index in range(len(ages)):
                    flow, mask = waiting[charge, index], stops[layout, node, charge, index]
                    if mask != WAIT_ON:
                        cell, fraction = scratch.cells[index], scratch.fractions[index]
                        scratch.after[charge, mask, cell] += flow * (1 - fraction)
                        scratch.after[charge, mask, cell + np.uint64(1)] += flow * fraction
                        waiting[charge, index] = 0.0
                    elif charge < capacity:
                        waiting[charge, index] -= at_start * flow
                        waiting[charge + 1, index] += at_start * flow
            _pass_on_sends(problem, layout, node, flows, scratch)
            if node < nodes - 1:
                _pass_on_deliveries(problem, node + 1, flows, scratch)
            for charge in range(capacity - 1, -1, -1):
                for index in range(len(ages)):
                    waiting[charge + 1, index] += at_end * waiting[charge, index]
                    waiting[charge, index] *= 1 - at_end


class BatteryChain:
    """It has the methods of `Chain`, which explains them."""

    def __init__(self, problem: GridProblem, policy: GridPolicy) -> None:
        free_sends = np.zeros_like(problem.impulse_costs)
        self._problem = problem._replace(impulse_costs=free_sends, preemption_cost=0.0, far_slope=0.0)
        self._policy, no_values = policy, np.zeros(policy.wait.shape)
        self._no_costs = Pass(counts_ageing=False, chooses_from=problem.charges)
        self.cost = sweep_back(problem, policy, no_values, Pass(chooses_from=problem.charges))
        self.duration = sweep_back(self._problem, policy, no_values, self._no_costs._replace(cost_rate=-1.0))

    def back_up(self, known: Floats, values: Floats) -> Floats:
        by_row = np.ascontiguousarray(values.reshape(known.shape).T)
        return (known + sweep_back(self._problem, self._policy, by_row, self._no_costs).T).ravel()

    def _flows(self, visits: Floats) -> _Flows:
        problem = self._problem
        by_mask = np.zeros((len(problem.layouts), len(problem.impulse_costs)))
        flows = _Flows(np.zeros(visits.shape), np.zeros(visits.shape), by_mask)
        _work_forward(problem, self._policy.stops, np.ascontiguousarray(visits), flows, new_scratch(problem))
        return flows

    def pass_on(self, arrivals: Floats, visits: Floats) -> Floats:
        visits[:] = arrivals.reshape(visits.shape)
        flows = self._flows(visits.T)
        return (flows.after_sends + flows.after_deliveries).T.ravel()

    def events(self, visits: Floats) -> tuple[Floats, Floats]:
        flows = self._flows(visits)
        return flows.sends, flows.after_deliveries.sum(axis=0)
