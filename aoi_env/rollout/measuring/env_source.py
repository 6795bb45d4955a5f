"""An agent in its own env, as a `Source` for the long-run measurement. It counts whole episodes of each copy."""

import numpy as np

from aoi_env.base.arrays import Floats, Ints
from aoi_env.rollout.measuring.driving import Driver
from aoi_env.rollout.measuring.recording import StepLog
from aoi_env.rollout.measuring.samples import WINDOW_STEPS, ClockSpans, DecisionLog, Window
from aoi_env.scenarios.scenario import Scenario

_LONGEST_EPISODE = 10_000  # Episodes up to this length are always followed to their end, whatever the events.
_PATIENCE = 20  # In typical episodes. One that lasts longer than so many is cut off.


class EnvSource:
    """The copies' steps are logged ahead, and each is counted when its turn comes.

    Whole episodes need not be counted from a reset. From step 120 of one episode to step 120 of a later one, every
    part of an episode counts equally often too, and the warm-up need not be a whole episode long.
    """

    def __init__(self, driver: Driver, scenario: Scenario, age_limits: Floats, event_limit: int) -> None:
        self.scenario, self.copies, self.age_limits = scenario, driver.env.copies, age_limits
        self._driver, self.generator, self.cannot_starve = driver, driver.generator, driver.cannot_starve
        self._spans: ClockSpans | None = None
        self.longest_waits = DecisionLog.empty(scenario)
        driver.start()
        self._has_resets = True  # Whether the episodes of the user's env reach the AoI envs as resets.
        self.episode_steps = self._find_episode_steps(max(_LONGEST_EPISODE, event_limit // self.copies // 2))
        own_estimates = driver.knowledge is not None and driver.knowledge.is_estimate
        self.is_learning = own_estimates or (driver.env.task.knowledge == "estimates" and not self.episode_steps)
        self._ahead = driver.take_log()  # Steps that are logged, and not yet counted.
        self._counted = driver.steps_taken.copy()  # For each copy, the number of its first step in `_ahead`.
        self._due = self._counted.copy()  # Where `run` has got to. Finishing an episode may take a copy further.
        self._counts_from = 0  # The step of an episode at which the count begins and ends.

    def _find_episode_steps(self, longest: int) -> int:
        """A stated limit holds under wrappers that we know. Any other wrapper may end episodes, so then it is seen."""
        env = self._driver.env
        limits = [int(limit) for limit in env.step_limits if limit <= longest]
        if any(wrapper.may_end_episodes for wrapper in env.wrappers) or len(env.step_limits) > 1:
            return self._watch_first_episodes(max([_LONGEST_EPISODE, *limits]))
        return limits[0] if limits else 0

    def _watch_first_episodes(self, longest: int) -> int:
        """The length of the copies' first episodes, in steps of the AoI env; 0 if some last longer than `longest`."""
        driver = self._driver
        ended_at, agent_steps = np.zeros(driver.env.batch_size or 1), 0
        while not ended_at.all() and min(agent_steps, driver.steps_taken.min()) <= longest:
            agent_steps += 1
            ended_at[driver.step() & (ended_at == 0)] = agent_steps
            if agent_steps % WINDOW_STEPS == 0 or ended_at.all():
                driver.take_log()
            if agent_steps % _LONGEST_EPISODE == 0:  # This stops if the actions never reach the env.
                driver.run_until(driver.steps_taken + 1)
        if not ended_at.all():
            return 0
        episode_steps = max(round(driver.steps_taken.mean() * ended_at.mean() / agent_steps), 1)
        driver.run_until(driver.steps_taken + 1)
        self._has_resets = driver.has_restarted
        return episode_steps

    def narrow(self, copies: int) -> None:
        """The copies are the user's, so they all stay."""

    def run(self, steps: int, keep_chance: float, whole_episodes: bool) -> Window:
        self._due += steps
        ends = np.maximum(self._due, self._counted)
        return self._count_until(self._episode_ends(ends) if whole_episodes else ends, keep_chance)

    def begin_counting(self) -> None:
        self._log_until(self._counted + 1)
        next_steps = self._ahead.episode_step[self._ahead.step == self._counted[self._ahead.batch]]
        are_in_step = (next_steps == next_steps[0]).all()
        self._counts_from = int(next_steps[0]) if are_in_step and next_steps[0] < self.episode_steps else 0
        self._count_until(self._episode_ends(self._counted), 0.0)
        self._due = self._counted.copy()

    def count_within(self, spans: ClockSpans) -> None:
        self._count_until(self._driver.steps_taken.copy(), 0.0)  # What was logged ahead is from before the move.
        self._due, self._spans = self._counted.copy(), spans
        self._driver.set_clocks(spans.clocks)

    def _episode_ends(self, earliest: Ints) -> Ints:
        """For each copy, the first step from `earliest` on that lies whole episodes after the start of the count."""
        if not (self.episode_steps and self._has_resets):
            return earliest
        look_ahead = 1
        while True:
            self._log_until(earliest + look_ahead)
            log, ends = self._ahead, earliest + _PATIENCE * self.episode_steps
            at_an_end = (log.episode_step == self._counts_from) & (log.step >= earliest[log.batch])
            np.minimum.at(ends, log.batch[at_an_end], log.step[at_an_end])
            if (ends <= self._driver.steps_taken).all():
                return ends
            look_ahead += min(look_ahead, WINDOW_STEPS)

    def _log_until(self, steps: Ints) -> None:
        if (steps > self._driver.steps_taken).any():
            self._ahead = StepLog.join([self._ahead, self._driver.run_until(steps)])

    def _count_until(self, steps: Ints, keep_chance: float) -> Window:
        self._log_until(steps)
        is_due = self._ahead.step < steps[self._ahead.batch]
        due = self._ahead if is_due.all() else self._ahead.rows(is_due)
        self._ahead, self._counted = self._ahead.rows(~is_due), steps
        whole_steps = ClockSpans(self.scenario, self.age_limits, np.zeros(self.copies), starts=0.0, ends=np.inf)
        whole_steps.add(due.outcomes)
        if self._spans:
            self._spans.add(due.outcomes)
        self.longest_waits = DecisionLog.join([self.longest_waits, due]).longest_waits(self.scenario)
        return Window(whole_steps.totals, due.rows(self.generator.random(due.size) < keep_chance))
