"""The true value function of an agent's own policy, by Monte Carlo rollouts.

Rollouts stop long before a discount near 1 has died away, as soon as they have forgotten where they started. With R
for a rollout's discounted reward, and C for the share of the discount that it has used up,

    V(s) = E[R] + (1 − E[C])·U,

where U is the value from then on, which is the same for every s. Rollouts from the start state give it, as the ratio of
what R and C gain in their last half. Without a discount, C is the time, that same ratio is the agent's reward rate, and
the differential value is E[R] − rate·E[C], less that of the start state.

Sends and deliveries may alternate for ever, so a hard stop would never forget the start. The weights of the steps
therefore fade out smoothly. The rollouts come in independent groups, and the jackknife over those gives the intervals,
with the error of the ratio in them.
"""

import math
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from aoi_env import AoIVectorEnv, Converter, Decisions, Event, InputError, States
from aoi_env.base.arrays import Floats
from aoi_env.base.errors import brief, choose, whole_number
from aoi_env.base.threads import one_blas_thread
from aoi_env.kernel.state import OPTIONAL
from aoi_env.rollout.calling.inner_envs import common_task
from aoi_env.rollout.calling.memoryless import MemorylessAgent
from aoi_env.rollout.calling.user_warnings import warn_user
from aoi_env.rollout.measuring.cost_rate import LEAST_EVENTS
from aoi_env.rollout.measuring.divergence import STARVES, STOPS_THE_CLOCK
from aoi_env.rollout.measuring.intervals import student_factor
from aoi_env.rollout.measuring.simulation import run_policy
from aoi_env.scenarios.loading import single
from aoi_env.spaces.actions import to_masks
from baselines.errors import NeverSend, NotConverged
from baselines.scoring.reference import true_optimum
from baselines.solver.solution import Solution
from baselines.support import TRUE_VALUES

_GROUPS = 16
_ROLLOUTS, _PLAIN_ROLLOUTS = 32, 256  # The defaults with control variates, and without. Plain ones are far cheaper.
_MOST_AT_ONCE = 500_000  # Rollouts. Each takes about 1 kB.
_FIRST_STEPS = 64  # Rollouts that have not forgotten their start are run again, twice as long.
# The start state's error is in every value. So it gets the rollouts of this share of the states, or of this many.
_START_SHARE, _LEAST_STARTS = 1 / 8, 16
# How far an estimate may move from a quarter of the steps to half of them: in its half-widths, or in those of the move.
_SMALL_DRIFT, _CHANCE_DRIFT = 0.75, 1.5
_NEGLIGIBLE = 1e-3  # Of a typical step's reward. So much may always be left of the start, and is added to the interval.
_NO_DISCOUNT_LEFT = 1e-6
_AGREEMENT = 2  # The estimates with and without control variates agree within so many of their joint half-widths.
# The quantities that a rollout sums. After the reward come features of the state, which show a slow drift more clearly.
_CONTROLS, _CLOCK, _STEPS, _TIME, _REWARD_SIZE, _REWARD = slice(2), 2, 3, 4, 5, 6


class Values(NamedTuple):
    value: Floats
    ci95: Floats


def _fading_weights(steps: int) -> Floats:
    """[step, window]. The windows end at a quarter, a half and all of the steps. Each fades out over its last half."""
    fading = np.clip(2 * (np.arange(steps)[:, None] + 1) / (steps * np.array([0.25, 0.5, 1])) - 1, 0, 1)
    return 1 - fading + np.sin(2 * np.pi * fading) / (2 * np.pi)


def _half_width(jackknifed: Floats) -> Floats:
    return student_factor(_GROUPS - 1) * math.sqrt(_GROUPS - 1) * jackknifed.std(axis=0)


def _controls(optimum: Solution, states: States, decisions: Decisions, after: States, info: dict[str, Any]) -> Any:
    """A step's luck as the optimal value function sees it, and the luck in its duration.

    Given the state and the decision, both have the mean 0. So they may be weighted by any discount that is known then.
    """
    regret, duration = optimum.regret_and_duration(states, decisions.wait, to_masks(decisions.activation))
    cost = info["cost"] + optimum.grid_price * (info["event"] == Event.SEND)
    change = optimum.relative_value(after) - optimum.relative_value(states)
    return cost - optimum.on_grid.cost_rate * info["duration"] + change - regret, info["duration"] - duration


@dataclass
class _Rollouts:
    policy: MemorylessAgent
    convert: Converter
    env_keywords: dict[str, Any]
    optimum: Solution | None
    gamma: float
    by_time: bool
    in_each_group: int
    generator: np.random.Generator

    def _run(self, starts: States, first: Decisions | None, steps: int) -> Floats:
        """[group, window, quantity, state]: the discounted sums. The `first` decisions are for the leading states."""
        rows = np.tile(np.arange(len(starts.age)), _GROUPS * self.in_each_group)
        env = AoIVectorEnv(len(rows), actions="exact", max_episode_steps=None, **self.env_keywords)
        env.reset(seed=0)
        env.set_state(starts.rows(rows), seed=int(self.generator.integers(2**63)))
        states, ones = env.get_state(), np.ones(len(rows))
        discount, sums = ones, np.zeros(())
        for step, weights in enumerate(_fading_weights(steps)):
            decisions = self.policy(states, _GROUPS)
            if first and step == 0:
                is_given = rows < len(first.wait)
                decisions.wait[is_given], decisions.activation[is_given] = (part[rows[is_given]] for part in first)
            _, rewards, _, _, info = env.step(decisions)
            after, rewards, duration = env.get_state(), self.convert.outer_rewards(rewards), info["duration"]
            kept = self.gamma ** (duration if self.by_time else ones)
            clock = duration if self.gamma == 1 else 1 - kept
            fields = [field.reshape(len(rows), -1).T for name, field in states._asdict().items() if name in OPTIONAL]
            features = np.log1p(states.age / env.time_scale), *fields
            controls = _controls(self.optimum, states, decisions, after, info) if self.optimum else [0 * ones] * 2
            terms = np.vstack([*controls, clock, ones, duration, np.abs(rewards), rewards, *features])
            by_state = (discount * terms).reshape(len(terms), _GROUPS, self.in_each_group, -1).mean(axis=2)
            sums, discount, states = sums + np.multiply.outer(weights, by_state), discount * kept, after
        return np.moveaxis(sums, 2, 0)

    def estimate(self, states: States, first: Decisions | None, steps: int) -> Values:
        """NaN for the states whose rollouts need more steps."""
        count, start = len(states.age), self.convert.task.observations.starts
        extra = max(round(_START_SHARE * count), _LEAST_STARTS)
        fields = {name: np.concatenate([part, [start[name]] * extra]) for name, part in states._asdict().items()}
        groups = self._run(States(**fields), first, steps)
        jackknifed = (groups.sum(axis=0) - groups) / (_GROUPS - 1)
        # From here on, arrays are by [group left out, quantity, state], and the last state is the start state.
        merged = np.concatenate([jackknifed[..., :count], jackknifed[..., count:].mean(axis=-1, keepdims=True)], -1)
        quarter, half, whole = merged.swapaxes(0, 1)
        gain = (whole - half)[..., -1:]
        rate = np.divide(gain, gain[:, [_CLOCK]], out=np.zeros_like(gain), where=gain[:, [_CLOCK]] > 0)
        excess, drift, by_row = (sums - rate * sums[:, [_CLOCK]] for sums in (whole, half - quarter, jackknifed[:, -1]))
        values = excess - excess[..., -1:] if self.gamma == 1 else excess + rate
        value, ci95 = values[:, _REWARD].mean(axis=0), _half_width(values[:, _REWARD])

        if self.optimum:  # The controls' coefficients are fitted, so they suit any reward and any discount.
            noise = (by_row - by_row.mean(axis=0)).swapaxes(1, 2).reshape(-1, by_row.shape[1])
            slopes = np.linalg.lstsq(noise[:, _CONTROLS], noise[:, _REWARD], rcond=None)[0]
            # Their means are 0 only up to the solver's error, which adds up for as long as the start matters.
            time = np.maximum(values[:, _TIME], half[:, _TIME]).mean(axis=0)
            solver_error = time * self.optimum.error * (np.abs(slopes) @ [1, 1 / self.optimum.cost])
            controlled = values[:, _REWARD] - slopes @ values[:, _CONTROLS]
            sharper, narrower = controlled.mean(axis=0), _half_width(controlled) + solver_error
            if np.median(narrower) < np.median(ci95):
                agrees = np.abs(sharper - value) <= _AGREEMENT * np.hypot(ci95, narrower)
                value, ci95 = np.where(agrees, sharper, value), np.where(agrees, narrower, ci95)
                for sums in (excess, drift):
                    sums[:, _REWARD] -= slopes @ sums[:, _CONTROLS]

        negligible = np.full((whole.shape[1], 1), _NEGLIGIBLE)
        negligible[_REWARD] *= whole[:, _REWARD_SIZE, -1].mean() / whole[:, _STEPS, -1].mean()
        allowed = np.maximum(_SMALL_DRIFT * _half_width(excess), _CHANCE_DRIFT * _half_width(drift)) + negligible
        is_settled = (np.abs(drift.mean(axis=0)) <= allowed)[_REWARD:].all(axis=0)
        is_settled &= is_settled[-1]
        if self.gamma < 1:
            is_settled |= 1 - whole[:, _CLOCK].mean(axis=0) < _NO_DISCOUNT_LEFT
        return Values(*np.where(is_settled, [value, ci95 + negligible[_REWARD]], np.nan)[:, :count])


def _env_keywords(convert: Converter, policy: MemorylessAgent, gamma: float, by_time: bool) -> dict[str, Any]:
    """Those of an env with the same rewards. A short run first shows whether the agent has finite values."""
    scenario, keywords = (
        single(convert.task.scenario),
        common_task(convert.env.tasks, ("reward", "reference_rate")).keywords(),
    )
    trial = run_policy(scenario, policy, LEAST_EVENTS, seed=0, patient=False)
    cost, reason, rate = trial.performance.cost, trial.performance.diverged, keywords["reference_rate"]
    # A discount keeps the return finite, as long as it goes on shrinking and each step's cost is finite.
    if reason and (gamma == 1 or reason not in ((STARVES,) if by_time else (STARVES, STOPS_THE_CLOCK))):
        raise InputError(f"the agent has no finite values, because {reason}.")
    if convert.task.is_centered and rate is None and gamma < 1:
        raise InputError(
            "the env has reference_rate=None, so its reward is centered on the costs of its last steps, which no "
            "observation shows. Which rate is meant? Make the env with that reference_rate; the agent's own is about "
            f"{cost:.3g}. Or use gamma=1, where the rate has no bearing."
        )
    if trial.has_heavy_tail:
        warn_user("the agent waits out delays that are too rare for the rollouts to meet, so ci95 may be too narrow.")
    rate = np.nan_to_num(cost, posinf=0) if rate is None else rate
    return {"scenario": scenario, "reward": keywords["reward"], "reference_rate": rate}


def true_values(
    agent: Any,
    env: Any,
    observations: Any,
    actions: Any = None,
    gamma: float | None = None,
    *,
    discount_by: str = "step",
    deterministic: bool | None = None,
    rollouts: int | None = None,
    max_steps: int = 2048,
    control_variate: bool | None = None,
    seed: int = 0,
) -> Values:
    """The expected return of an agent's own policy from each observation, to set beside a critic's outputs.

    Args:
        agent: As for `evaluate`, but without a memory. It may be random.
        env: As for `evaluate`. It is not stepped. The rewards are its own, through its wrappers, without truncation.
        observations: A batch of the env's observations, of any size.
        actions: One for each observation, to be taken first. The values are then Q-values.
        gamma: The discount, which must be given. With 1 the values are differential: rewards are centered on the
            agent's own rate per unit time, and the start state has the value 0.
        discount_by: "step"; or "time", for a factor of `gamma` ** duration after each step's reward.
        deterministic: Passed on to the agent. A critic of PPO or SAC is that of the policy that samples: give False.
        rollouts: From each state, rounded up to a multiple of 16. By default 32, or 256 without a control variate.
        max_steps: The limit on a rollout that is slow to forget its start.
        control_variate: Whether to solve the scenario, where that can be done, and so cut the variance. By default
            that is done except with a battery, where plain rollouts reach the same precision sooner.
        seed: The same seed gives the same result if the agent is deterministic.

    Returns:
        The arrays `value` and `ci95`, the half-width of each value's 95% interval, as attributes. With a warning, they
        are NaN where `max_steps` were too few.

    Raises:
        InputError: If an observation does not fix the state, the reward or the agent's behaviour; or the values are
            not finite.
    """
    if not (isinstance(gamma, Real) and 0 <= gamma <= 1):
        raise InputError(f"gamma is {brief(gamma)}; give the critic's discount, from 0 to 1.")
    by_time = choose("discount_by", discount_by, ("step", "time")) == "time"
    rollouts = None if rollouts is None else whole_number("rollouts", rollouts, 1, _MOST_AT_ONCE // _LEAST_STARTS)
    max_steps, seed = whole_number("max_steps", max_steps, _FIRST_STEPS), whole_number("seed", seed, 0)
    convert = Converter(env)
    TRUE_VALUES.check(convert.task.scenario)
    scenario = single(convert.task.scenario)
    if scenario.longest_memory and convert.task.knowledge != "belief":
        raise InputError(f'{scenario.name} has a memory, whose hidden state needs an env with knowledge="belief".')
    states, policy = convert.to_states(observations), MemorylessAgent(agent, convert, deterministic in (None, True))
    first = None if actions is None else convert.to_decisions(actions, states)
    if deterministic is None and policy.may_sample:
        warn_user("these are the values of the agent's greedy policy. Is that meant? Give deterministic=True or False.")
    keywords, optimum = _env_keywords(convert, policy, gamma, by_time), None
    if control_variate or (control_variate is None and not scenario.battery):
        with suppress(NeverSend, NotConverged):
            optimum = true_optimum(scenario)
    in_each_group = math.ceil((rollouts or (_ROLLOUTS if optimum else _PLAIN_ROLLOUTS)) / _GROUPS)
    runs = _Rollouts(policy, convert, keywords, optimum, gamma, by_time, in_each_group, np.random.default_rng(seed))
    (value, ci95), steps = np.full((2, len(states.age)), np.nan), _FIRST_STEPS
    while len(pending := np.flatnonzero(np.isnan(value))) and steps <= max_steps:
        for rows in np.array_split(pending, math.ceil(len(pending) * _GROUPS * in_each_group / _MOST_AT_ONCE)):
            given = first and Decisions(first.wait[rows], first.activation[rows])
            with one_blas_thread():
                value[rows], ci95[rows] = runs.estimate(states.rows(rows), given, steps)
        steps *= 2
    if len(pending):
        warn_user(
            f"{len(pending)} value(s) are NaN, as their rollouts had not settled in {steps // 2} steps. From there "
            "the agent may stop the clock or starve the receiver. If it is only slow, raise max_steps."
        )
    return Values(value, ci95)
