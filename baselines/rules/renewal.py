"""The baselines that never preempt: JSR, UoWV and ZW.

After a delivery at age y, such a rule picks an option r (a route, or all routes at once), waits until the age is
A = max(y, β_r), sends, and waits for the delivery. That is a semi-Markov decision process, which policy iteration
solves for the least average cost. The option last used is a Markov chain, and each step's mean length and area follow
from the partial moments of the delay. For a cost rate ρ, the best β_r is ρ − E[Y_r], and the best option minimises
A²/2 − β_r·A + c_r, where c_r is the cost still to come after option r.

With a penalty p, the best β_r has E[p(β_r + Y_r)] = ρ. No few moments give the areas, so they are integrated.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from aoi_env.base.arrays import Floats, Ints
from aoi_env.laws.integrals import FirstDelivery
from aoi_env.rollout.calling.policy import Decisions, StatePolicy
from aoi_env.rollout.measuring.divergence import infinite_moment
from aoi_env.rollout.measuring.figures import Performance
from aoi_env.scenarios.scenario import Scenario
from aoi_env.scenarios.timescale import cost_scale, quadrature, time_scale, typical_slope
from aoi_env.spaces.actions import to_activation
from aoi_env.spaces.states import States
from baselines.errors import NotConverged
from baselines.rules.ageing import Ageing


class Plan(NamedTuple):
    """For ages up to each of `ends`, the option to use; and each option's threshold."""

    ends: Floats
    options: Ints
    thresholds: Floats


@dataclass(frozen=True, eq=False)
class WaitingRule(StatePolicy):
    masks: Ints
    plan: Plan
    performance: Performance

    def __call__(self, states: States) -> Decisions:
        option = self.plan.options[np.searchsorted(self.plan.ends, states.age)]
        wait = np.where(states.busy.any(axis=1), np.inf, np.maximum(self.plan.thresholds[option] - states.age, 0.0))
        return Decisions(wait, to_activation(self.masks[option], states.busy.shape[1]))


# Times and costs here are relative to the cost rate, or to the time scale where there is no rate yet.
_MIXING = 1e-11  # The chance of a random option. It gives every plan one recurrent class, as policy iteration needs.
_LONG_RUN = 2**37  # In steps, about 1 / _MIXING. The final figures follow the plan for so long, with no mixing.
_TIE = 1e-9  # Ties between equal routes go to the first, whatever the rounding.
_PROBED_AGES = np.append(0.0, np.geomspace(1e-6, 1e9, 2000))  # Close enough for one switch of option between two.
_BISECTIONS = 40  # They place a switch to about 14 digits.
_MOST_ROUNDS = 200  # Of policy iteration, which usually takes a few.
_RATE_TOLERANCE = 1e-8  # Far below the solver's error, since its cost is compared with this one.
_VALUE_RTOL, _VALUE_ATOL = 1e-4, 1e-6  # The values only place the switches, which the rate feels at second order.
_ZERO_RATE, _ZERO_LENGTH = 1e-12, 1e-10  # Less is what the quadrature leaves of a delay of 0.
_FLAT_TAIL = 0.999  # A survival function that keeps this much over its last octave has levelled off at the loss.
# Under a bounded penalty, all long waits cost alike. So the tuning also charges a wait this share of the plain age.
_TIE_SLOPE = 1e-5
_PENALISED_TOLERANCE = 1e-12  # Of the rate, which must settle to far below that share.


class _Steps(NamedTuple):
    """From each option last used: the chances of the next option, and the means of a step."""

    chances: Floats
    lengths: Floats
    areas: Floats  # Under the age.
    ageing: Floats  # Under the penalty. When tuning, it includes the charge of `_TIE_SLOPE` for the wait.


class _Values(NamedTuple):
    rate: float
    relative: Floats  # By the option last used.


class _Options:
    """The route sets among which a rule chooses, and the Markov chain of its choices."""

    def __init__(self, scenario: Scenario, delays: list[FirstDelivery]) -> None:
        self.scenario, self.delays, self.scale = scenario, delays, time_scale(scenario)
        self.masks = np.array([delay.mask for delay in delays])
        self.impulses = np.array([scenario.impulse_cost(delay.mask) for delay in delays])
        _, self.means, self.squares = np.array([delay.below(math.inf) for delay in delays]).T

    def has_settled(self, before: _Values, now: _Values) -> bool:
        rate_stands = abs(now.rate - before.rate) <= _RATE_TOLERANCE * now.rate
        return rate_stands and np.allclose(now.relative, before.relative, _VALUE_RTOL, _VALUE_ATOL * now.rate**2)

    def thresholds(self, rate: float) -> Floats:
        return np.maximum(rate - self.means, 0.0)

    def until_delivery(self, ages: Floats, thresholds: Floats) -> Floats:
        """[age, option]: the cost of ageing, through the wait and the delay."""
        start = np.maximum(ages[:, None], thresholds)
        return (start - ages[:, None]) * (start + ages[:, None]) / 2 + start * self.means + self.squares / 2

    def steps(self, plan: Plan, is_tuning: bool) -> _Steps:
        count = len(self.delays)
        chances, lengths, areas = np.zeros((count, count)), -self.means.copy(), -self.squares / 2
        for last, delay in enumerate(self.delays):
            start, lower = 0.0, np.zeros(3)
            for end, option in zip(plan.ends, plan.options, strict=True):
                threshold = plan.thresholds[option]
                upper = delay.below(end)
                middle = lower if threshold <= start else delay.below(min(threshold, end))
                # The moments 0, 1 and 2 of A over this span: it is the threshold below `middle`, and the age above.
                chance_of_waiting = middle[0] - lower[0]
                chance, first, second = upper - middle + chance_of_waiting * threshold ** np.arange(3)
                chances[last, option] += chance
                lengths[last] += first + chance * self.means[option]
                if chance > 0:  # The option's second moment may be infinite.
                    areas[last] += second / 2 + first * self.means[option] + chance * self.squares[option] / 2
                start, lower = end, upper
        return _Steps(chances, lengths, areas, areas)

    def evaluate(self, plan: Plan, impulses: Floats) -> _Values:
        steps = self.steps(plan, is_tuning=True)
        chances = steps.chances * (1 - _MIXING) + _MIXING / len(self.delays)
        system = np.eye(len(self.delays)) - chances
        system[:, 0] = steps.lengths  # The first option's relative value is 0, so its column carries the rate.
        unknowns = np.linalg.solve(system, steps.ageing + chances @ impulses)
        return _Values(unknowns[0], np.append(0.0, unknowns[1:]))

    def greedy(self, rate: float, to_come: Floats) -> Plan:
        """The best plan for this cost rate, and these costs still to come after each option."""
        thresholds, typical_age = self.thresholds(rate), self.scale if self.scenario.penalty else rate

        def best(ages: Floats) -> Ints:
            lengths = np.maximum(thresholds - ages[:, None], 0.0) + self.means
            excess = self.until_delivery(ages, thresholds) - rate * lengths + to_come
            return np.argmin(excess + _TIE * rate * np.maximum(typical_age, ages[:, None]) * ties, axis=1)

        ages, ties = typical_age * _PROBED_AGES, np.arange(len(to_come))
        choices = best(ages)
        switches = np.flatnonzero(np.diff(choices))
        low, high = ages[switches], ages[switches + 1]
        for _ in range(_BISECTIONS if len(switches) else 0):
            middle = (low + high) / 2
            same = best(middle) == choices[switches]
            low, high = np.where(same, middle, low), np.where(same, high, middle)
        return Plan(np.append(low, np.inf), np.append(choices[switches], choices[-1]), thresholds)

    def optimise(self, count_costs: bool, price: float) -> Plan:
        """Policy iteration. It starts from a threshold above 0, so that even a delay of 0 gives a finite rate."""
        count = len(self.delays)
        impulses = self.impulses + price if count_costs else np.full(count, price)
        plan = Plan(np.array([np.inf]), np.array([np.argmin(self.means)]), np.full(count, self.scale))
        previous = _Values(math.inf, np.zeros(count))
        for _ in range(_MOST_ROUNDS):
            values = self.evaluate(plan, impulses)
            if self.has_settled(previous, values):
                return plan
            # With no delay and no regard for costs, the best wait is 0.
            if values.rate - self.scenario.ageing.at(0.0) < _ZERO_RATE * cost_scale(self.scenario):
                return plan._replace(thresholds=np.zeros(count))
            previous = values
            plan = self.greedy(values.rate, impulses + values.relative)
        raise NotConverged(f"{self.scenario.name}: the waits of a baseline still changed after {_MOST_ROUNDS} rounds")

    def rule(self, plan: Plan) -> WaitingRule:
        routes, count = len(self.scenario.routes), len(self.delays)
        chances, lengths, areas, ageing = self.steps(plan, is_tuning=False)
        # Staying put half of the time keeps the stationary law, and damps a chain that alternates between options.
        # Matrix powers subtract nothing, so even a tiny share keeps its digits.
        share = np.linalg.matrix_power((np.eye(count) + chances) / 2, _LONG_RUN)[plan.options[0]]
        share /= share.sum()
        length = share @ lengths
        if length <= _ZERO_LENGTH * self.scale:
            return WaitingRule(self.masks, plan, Performance.infinite(routes, "it stops the clock: the delay is 0"))
        used = share > 0  # Another option's area under the age may be infinite.
        age, penalty = (float(share[used] @ amounts[used] / length) for amounts in (areas, ageing))
        sent, cost = share @ to_activation(self.masks, routes), penalty + float(share @ self.impulses / length)
        shares, peak = tuple((sent / sent.sum()).tolist()), float(length + share @ self.means)
        figures = Performance(cost, age, shares, sampling_rate=1 / float(length), peak_age=peak, penalty=penalty)
        return WaitingRule(self.masks, plan, figures)


class _PenalisedOptions(_Options):
    """The same with a penalty."""

    def __init__(self, scenario: Scenario, ageings: list[Ageing]) -> None:
        super().__init__(scenario, [ageing.delay for ageing in ageings])
        self.ageings, self.penalty = ageings, scenario.ageing
        self.tie_slope = _TIE_SLOPE * typical_slope(scenario) if math.isfinite(self.penalty.ceiling) else 0.0

    def has_settled(self, before: _Values, now: _Values) -> bool:
        """The thresholds come from a discrete law, so nearly equal plans may take turns. Stop once none gains."""
        return now.rate >= before.rate * (1 - _PENALISED_TOLERANCE)

    def _threshold(self, ageing: Ageing, rate: float) -> float:
        delays, masses = ageing.atoms

        def is_early(age: float) -> bool:
            return bool(masses @ self.penalty.at(age + delays) + self.tie_slope * age < rate)

        low, high = 0.0, self.scale
        while is_early(high):
            low, high = high, 2 * high
        for _ in range(_BISECTIONS if is_early(low) else 0):
            middle = (low + high) / 2
            low, high = (middle, high) if is_early(middle) else (low, middle)
        return low

    def thresholds(self, rate: float) -> Floats:
        return np.array([self._threshold(ageing, rate) for ageing in self.ageings])

    def _in_step(self, ages: Floats, option: int, threshold: float, tie_slope: float) -> Floats:
        """The cost of ageing until the delivery. In the wait, the penalty is higher by `tie_slope` times the age."""
        ageing, early = self.ageings[option], np.minimum(ages, threshold)
        waiting = self.penalty.integral(threshold) - self.penalty.integral(early)
        in_transit = np.where(ages < threshold, ageing.in_transit(threshold), ageing.in_transit_from.at(ages))
        return waiting + in_transit + tie_slope * (threshold**2 - early**2) / 2

    def until_delivery(self, ages: Floats, thresholds: Floats) -> Floats:
        return np.column_stack([self._in_step(ages, *each, self.tie_slope) for each in enumerate(thresholds)])

    def _rise(self, last: Ageing, start: float, end: float, option: int, threshold: float, tie_slope: float) -> float:
        """E[f(Y) − f(start); start < Y ≤ end], where f is `_in_step`, and Y is the age that `last` leaves."""
        in_transit, corners = self.ageings[option].in_transit_from, self.penalty.corners()
        # A higher age shortens the wait while it is below the threshold. Above it, it raises the cost in transit.
        middle = min(max(threshold, start), end)
        rise = -last.mean_rise(lambda age: self.penalty.at(age) + tie_slope * age, corners, start, middle, end)
        if start < threshold < end:  # The interpolant is accurate only at likely ages, and the threshold may be none.
            offset = in_transit.at(np.array([threshold])).item() - self.ageings[option].in_transit(threshold)
            rise += offset * (last.later_than(threshold) - last.later_than(end))
        return rise + last.mean_rise(in_transit.slope, in_transit.edges, middle, end, end)

    def steps(self, plan: Plan, is_tuning: bool) -> _Steps:
        with np.errstate(invalid="ignore"):  # With an infinite variance, the area under the age comes out as ∞ − ∞.
            plain = super().steps(plan, is_tuning)
        chances, ageing = np.zeros_like(plain.chances), np.zeros_like(plain.areas)
        for last, of_last in enumerate(self.ageings):
            for start, end, option in zip([0.0, *plan.ends[:-1]], plan.ends, plan.options, strict=True):
                # The first span includes the age 0.
                if (chance := (of_last.later_than(start) if start else 1.0) - of_last.later_than(end)) > 0:
                    step = option, plan.thresholds[option], self.tie_slope if is_tuning else 0.0
                    at_start = self._in_step(np.array([start]), *step).item()
                    chances[last, option] += chance
                    ageing[last] += max(chance * at_start + self._rise(of_last, start, end, *step), 0.0)
        return _Steps(chances, plain.lengths, np.where(np.isfinite(plain.areas), plain.areas, np.inf), ageing)


def _at_once(option: int, count: int) -> Plan:
    return Plan(np.array([np.inf]), np.array([option]), np.zeros(count))


def _loses_packets(delay: FirstDelivery) -> bool:
    an_octave_earlier, _, last = delay.survival_at_nodes[-3:]
    return last > _FLAT_TAIL * an_octave_earlier > 0


_ageing = lru_cache(maxsize=32)(Ageing)  # The kinds of rule, and the prices of a budget, share their integrals.


def waiting_rule(scenario: Scenario, price: float, on_all_routes: bool, counts_costs: bool, waits: bool) -> WaitingRule:
    """The best rule of its kind, at a further `price` on samples.

    It sends on all routes, or else on one that it chooses. Unless it `counts_costs`, its waits minimise the age alone,
    as in the paper.
    """
    routes = len(scenario.routes)
    masks = [(1 << routes) - 1] if on_all_routes else [1 << route for route in range(routes)]
    delays = [FirstDelivery(quadrature(scenario), mask) for mask in masks]
    if scenario.penalty:
        ageings = [ageing for mask in masks if math.isfinite((ageing := _ageing(scenario, mask)).in_transit(0.0))]
        options: _Options | None = _PenalisedOptions(scenario, ageings) if ageings else None
    else:
        usable = [delay for delay in delays if math.isfinite(delay.below(math.inf)[2])]
        options = _Options(scenario, usable) if usable else None
    if options is None:
        lossy = all(map(_loses_packets, delays))
        cause = "a lost packet blocks it for ever" if lossy else f"the delay's {infinite_moment(scenario)} is infinite"
        performance = Performance.without_deliveries(scenario, f"it never preempts, and {cause}")
        return WaitingRule(np.array(masks), _at_once(0, len(masks)), performance)
    if waits:
        return options.rule(options.optimise(counts_costs, price))
    fixed = [options.rule(_at_once(option, len(options.masks))) for option in range(len(options.masks))]
    return min(fixed, key=lambda rule: rule.performance.cost)
