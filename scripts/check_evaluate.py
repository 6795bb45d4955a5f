"""Hold `evaluate` to a plain loop, on seeded random set-ups: wrappers, agents, copies, time limits and autoreset modes.

The plain loop is written here, runs one single env, and shares no code with the scorer.
"""

import argparse
import math
import random
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium import wrappers
from scipy import stats
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecFrameStack, VecMonitor, VecNormalize

from agents.vec_env import SB3VecEnv
from aoi_env import Predictor
from baselines import evaluate, rule

FAULT = 2.2  # In joint 95% half-widths. Chance goes further apart in about one case of 50,000.
MEAN, VARIANCE = 2.0, 4.0  # The statistics of every normaliser.
WARM_UP, BATCHES = 200, 30  # Of the plain loop.
BOTH_ROUTES = 2  # As the second part of an action.
MASKS = np.arange(32 + 3) >= 20  # The user's own: they forbid the 20 shortest waits.


# Wrappers of the kinds that users write.


class SeedsEachReset(gym.Wrapper[Any, Any, Any, Any]):
    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        return self.env.reset(seed=7, options=options)


class DropsTheSeed(gym.Wrapper[Any, Any, Any, Any]):
    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        return self.env.reset()


class RepeatsEachAction(gym.Wrapper[Any, Any, Any, Any]):
    def step(self, action: Any) -> Any:
        result = self.env.step(action)
        return result if result[2] or result[3] else self.env.step(action)


class PassesEveryThirdAction(gym.Wrapper[Any, Any, Any, Any]):
    def reset(self, **keywords: Any) -> Any:
        self._calls, (self._observation, info) = 0, self.env.reset(**keywords)
        return self._observation, info

    def step(self, action: Any) -> Any:
        self._calls += 1
        if self._calls % 3:
            return self._observation.copy(), 0.0, False, False, {}
        self._observation, *rest = self.env.step(action)
        return self._observation, *rest


class EndsAtRandom(gym.Wrapper[Any, Any, Any, Any]):
    def step(self, action: Any) -> Any:
        observation, reward, _, truncated, info = self.env.step(action)
        return observation, reward, bool(self.np_random.random() < 1 / 40), truncated, info


class HasMasks(gym.Wrapper[Any, Any, Any, Any]):
    def action_masks(self) -> Any:
        return MASKS


class HasVectorMasks(gym.vector.VectorWrapper):
    def action_masks(self) -> Any:
        return np.tile(MASKS, (self.num_envs, 1))


def normalised(wrapper: Callable[[Any], Any], env: Any) -> Any:
    env = wrapper(env)
    env.obs_rms.mean[:], env.obs_rms.var[:] = MEAN, VARIANCE
    return env


def stacked(env: gym.Env[Any, Any]) -> gym.Env[Any, Any]:
    return wrappers.FlattenObservation(wrappers.FrameStackObservation(env, 2, padding_type="zero"))


SINGLE_WRAPPERS: dict[str, Callable[[Any], Any]] = {
    "FrameStack": stacked,
    "Delay": partial(wrappers.DelayObservation, delay=1),
    "Sticky": partial(wrappers.StickyAction, repeat_action_probability=0.4),
    "Normalize": partial(normalised, wrappers.NormalizeObservation),
    "NormalizeReward": wrappers.NormalizeReward,
    "Statistics": wrappers.RecordEpisodeStatistics,
    "Monitor": Monitor,
    "TimeLimit": partial(wrappers.TimeLimit, max_episode_steps=130),
    "SeedsEachReset": SeedsEachReset,
    "DropsTheSeed": DropsTheSeed,
    "RepeatsEachAction": RepeatsEachAction,
    "PassesEveryThirdAction": PassesEveryThirdAction,
    "EndsAtRandom": EndsAtRandom,
    "Masks": HasMasks,
}
# Each has the name of the single wrapper that does the same.
GYMNASIUM_VECTOR_WRAPPERS: dict[str, Callable[[Any], Any]] = {
    "Normalize": partial(normalised, wrappers.vector.NormalizeObservation),
    "NormalizeReward": wrappers.vector.NormalizeReward,
    "Masks": HasVectorMasks,
}
VEC_ENV_WRAPPERS: dict[str, Callable[[Any], Any]] = {
    "FrameStack": partial(VecFrameStack, n_stack=2),
    "Normalize": partial(normalised, partial(VecNormalize, clip_obs=1e9)),
    "Statistics": VecMonitor,
}
CHANGE_THE_SPACE = {"FrameStack", "Normalize"}


# Agents. Each takes one observation or a batch.


def actions(observation: Any) -> Any:
    return slack_actions(observation, False)


def slack_actions(observation: Any, is_slack: Any) -> Any:
    """They depend on the first number, so an observation that is shifted, scaled or delayed changes the cost."""
    first = np.asarray(observation)[..., 0]
    buckets = np.where(np.squeeze(is_slack), 31, np.where(first > 0.5, 12, 20))
    return np.stack([buckets, np.full(first.shape, BOTH_ROUTES)], axis=-1)


class Slackens:
    """A function that names `episode_start`. It counts the steps, and slackens late in each episode."""

    def __init__(self, after: int) -> None:
        self._after, self._steps = after, np.zeros(1)

    def __call__(self, observation: Any, episode_start: Any) -> Any:
        self._steps = np.where(episode_start, 0, self._steps + 1)
        return slack_actions(observation, self._steps > self._after)


class Recurrent:
    def predict(self, observation: Any, state: Any = None, episode_start: Any = None) -> Any:
        is_new = np.reshape(episode_start, (*np.shape(observation)[:-1], 1))
        return actions(observation if state is None else np.where(is_new, observation, state)), observation


class ActionOnly:
    def predict(self, batch: Any) -> Any:
        assert batch.ndim == 2, "the input needs a batch axis"
        return actions(batch)


class ForwardsToMaskable:
    def predict(self, observation: Any, **keywords: Any) -> Any:
        chosen = actions(observation)
        shortest_allowed = np.argmax(keywords["action_masks"][..., 1:], axis=-1) + 1
        chosen[..., 0] = np.maximum(chosen[..., 0], shortest_allowed)
        return chosen, None


class OneCoinForAll:
    """It tosses every `steps` steps, and all copies slacken together."""

    def __init__(self, steps: int, seed: int) -> None:
        self._steps, self._calls, self._generator = steps, 0, random.Random(seed)

    def __call__(self, observation: Any) -> Any:
        if self._calls % self._steps == 0:
            self._is_slack = self._generator.random() < 0.2
        self._calls += 1
        return slack_actions(observation, self._is_slack)


class SetUp(NamedTuple):
    scenario: str
    container: str
    copies: int
    autoreset_mode: str
    time_limit: int  # -1 for none.
    single_wrappers: list[str]
    vector_wrappers: list[str]
    agent: str


def draw(seed: int) -> SetUp:
    choose = random.Random(seed)
    container = choose.choice(["single", "native", "native", "sync", "sync", "SB3VecEnv", "dummy", "async", "subproc"])
    is_native, is_sb3 = container in ("native", "SB3VecEnv"), container in ("SB3VecEnv", "dummy", "subproc")
    copies = {"single": [1], "async": [2], "subproc": [2]}.get(
        container, [1, 5, 64, 256] if is_native else [1, 3, 8, 40]
    )
    mode = choose.choice(["NextStep", "SameStep", "Disabled"])
    single = [] if is_native else choose.sample(sorted(SINGLE_WRAPPERS), choose.randint(0, 3))
    vector = choose.sample(sorted(VEC_ENV_WRAPPERS if is_sb3 else GYMNASIUM_VECTOR_WRAPPERS), choose.randint(0, 2))
    vector = [name for name in vector if name not in single and container != "single"]
    if vector and not is_sb3 and vector != ["Masks"]:
        mode = "NextStep"  # Gymnasium's normalisers take no other.
    agents = ["plain", "slackens", "slackens", "recurrent", "action only", "forwards", "coin", "slow coin"]
    if not CHANGE_THE_SPACE & {*single, *vector}:
        agents.append("our rule")
    time_limit = choose.choice([7, 50, 333, 1000, 1000, -1])
    scenario = choose.choice(["S3", "S5"])
    return SetUp(scenario, container, choose.choice(copies), mode, time_limit, single, vector, choose.choice(agents))


def make_agent(set_up: SetUp, seed: int) -> Any:
    agents: dict[str, Callable[[], Any]] = {
        "plain": lambda: actions,
        "slackens": partial(Slackens, after=int(0.8 * set_up.time_limit) if set_up.time_limit > 0 else 25),
        "recurrent": Recurrent,
        "action only": ActionOnly,
        "forwards": ForwardsToMaskable,
        "coin": partial(OneCoinForAll, 1, seed),
        "slow coin": partial(OneCoinForAll, 20, seed),
        "our rule": partial(rule, set_up.scenario, "timeout"),
    }
    return agents[set_up.agent]()


def make_single(set_up: SetUp, names: list[str], innermost: Callable[[Any], Any] = lambda env: env) -> Any:
    env = innermost(gym.make("aoi_env:AoI-v0", scenario=set_up.scenario, max_episode_steps=set_up.time_limit))
    for name in names:
        env = SINGLE_WRAPPERS[name](env)
    return env


def make_env(set_up: SetUp) -> Any:
    singles: list[Any] = [partial(make_single, set_up, set_up.single_wrappers)] * set_up.copies
    native: dict[str, Any] = {
        "scenario": set_up.scenario,
        "num_envs": set_up.copies,
        "max_episode_steps": set_up.time_limit,
    }
    containers: dict[str, Callable[[], Any]] = {
        "single": singles[0],
        "native": partial(gym.make_vec, "aoi_env:AoI-v0", autoreset_mode=set_up.autoreset_mode, **native),
        "sync": partial(gym.vector.SyncVectorEnv, singles, autoreset_mode=set_up.autoreset_mode),
        "async": partial(gym.vector.AsyncVectorEnv, singles, autoreset_mode=set_up.autoreset_mode),
        "SB3VecEnv": partial(SB3VecEnv, **native),
        "dummy": partial(DummyVecEnv, singles),
        "subproc": partial(SubprocVecEnv, singles, start_method="fork"),
    }
    env = containers[set_up.container]()
    for name in set_up.vector_wrappers:
        env = (VEC_ENV_WRAPPERS if hasattr(env, "env_method") else GYMNASIUM_VECTOR_WRAPPERS)[name](env)
    return env


# The plain loop.


class Meter(gym.Wrapper[Any, Any, Any, Any]):
    """Adds up the infos, and starts each episode in the state in which the last one ended."""

    def __init__(self, env: gym.Env[Any, Any], seed: int) -> None:
        super().__init__(env)
        self.steps: list[tuple[float, float]] = []
        self.episode_starts: list[int] = []
        self._seed = seed

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        self.episode_starts.append(len(self.steps))
        if not self.steps:
            return self.env.reset(seed=self._seed)
        return self.env.reset(options={"state": self.get_wrapper_attr("get_state")()})

    def step(self, action: Any) -> Any:
        *result, info = self.env.step(action)
        self.steps.append((info["cost"], info["duration"]))
        return *result, info


def plain_loop(set_up: SetUp, steps: int, seed: int) -> tuple[float, float]:
    """The cost per unit time over whole episodes, and its 95% half-width."""
    names = set_up.single_wrappers + set_up.vector_wrappers
    env, agent = make_single(set_up, names, partial(Meter, seed=seed)), make_agent(set_up, seed)
    layer = env
    while isinstance(layer, gym.Wrapper):
        layer.update_running_mean, layer = False, layer.env  # type: ignore[attr-defined]
    predictor = Predictor(agent, env) if set_up.agent == "our rule" else agent
    metered, starts = env.get_wrapper_attr("steps"), env.get_wrapper_attr("episode_starts")
    (observation, _), is_start, state = env.reset(), True, None
    while len(metered) < steps:
        if set_up.agent == "slackens":
            action = agent(observation, np.array([is_start]))
        elif set_up.agent == "action only":
            action = agent.predict(observation[None])[0]
        elif set_up.agent == "forwards":
            action, _ = agent.predict(observation, action_masks=env.get_wrapper_attr("action_masks")())
        elif set_up.agent in ("recurrent", "our rule"):
            action, state = predictor.predict(observation, state, np.array([is_start]))
        else:
            action = agent(observation)
        observation, _, terminated, truncated, _ = env.step(action)
        if is_start := terminated or truncated:
            observation, _ = env.reset()
    cuts = np.array(starts if len(starts) > 2 else range(steps))
    cuts = cuts[cuts >= WARM_UP]
    cuts = cuts[np.unique(np.linspace(0, len(cuts) - 1, BATCHES + 1).astype(int))]
    costs, times = np.diff(np.cumsum(metered, axis=0)[cuts - 1], axis=0).T
    cost = costs.sum() / times.sum()
    return cost, stats.t.ppf(0.975, len(costs) - 1) * stats.sem(costs - cost * times) / times.mean()


class Verdict(NamedTuple):
    set_up: SetUp
    cost: float
    ci95: float
    loop_cost: float
    loop_ci95: float

    @property
    def distance(self) -> float:
        """In joint 95% half-widths."""
        return abs(self.cost - self.loop_cost) / math.hypot(self.ci95, self.loop_ci95)


def check(seed: int, steps: int) -> Verdict:
    set_up = draw(seed)
    env = make_env(set_up)
    try:
        score = evaluate(make_agent(set_up, seed), env, steps, seed)
    finally:
        env.close()
    return Verdict(set_up, score.cost, score.ci95, *plain_loop(set_up, steps, seed + 10**6))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=100, help="the first seed; the tests take those below 100")
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--steps", type=int, default=16_000, help="of the score, and of the plain loop")
    arguments = parser.parse_args()
    verdicts = []
    for seed in range(arguments.first, arguments.first + arguments.count):
        verdicts.append(verdict := check(seed, arguments.steps))
        figures = f"{verdict.cost:.4f} ± {verdict.ci95:.4f} against {verdict.loop_cost:.4f} ± {verdict.loop_ci95:.4f}"
        print(seed, "ok" if verdict.distance <= FAULT else "FAULT", figures, *verdict.set_up, flush=True)
    within = sum(verdict.distance <= 1 for verdict in verdicts)
    faults = sum(not verdict.distance <= FAULT for verdict in verdicts)
    width = np.nanmedian([verdict.ci95 / verdict.cost for verdict in verdicts])
    print(f"{within} of {len(verdicts)} within the joint 95% interval; {faults} faults; median half-width {width:.1%}")
    raise SystemExit(1 if faults else 0)


if __name__ == "__main__":
    main()
