"""The one interface of every policy, and adapters to and from stable-baselines3's `predict`."""

from typing import Any, NamedTuple, Protocol

from gymnasium import spaces

from aoi_env.base.arrays import Bools, Floats, Ints
from aoi_env.base.errors import InputError
from aoi_env.kernel.stepping import LARGEST_SCALED
from aoi_env.scenarios.loading import ScenarioLike
from aoi_env.spaces.actions import WaitBuckets, check_decisions, to_activation
from aoi_env.spaces.observations import States
from aoi_env.spaces.task import Task


class Decisions(NamedTuple):
    """A batch of n decisions on N routes."""

    wait: Floats  # (n,); infinite to wait for the next delivery
    activation: Bools  # (n, N), with at least one route set in each row


class Policy(Protocol):
    """A batch of states in; waits and activation vectors out. A plain function will do."""

    def __call__(self, states: States, /) -> tuple[Any, Any]: ...


def decide(policy: Policy, states: States) -> tuple[Floats, Ints]:
    """A policy's waits and route masks, validated."""
    answer = policy(states)
    if not isinstance(answer, tuple | list) or len(answer) != 2:
        raise InputError("a policy must return a pair: the waits and the activation vectors.")
    return check_decisions(answer[0], answer[1], len(states.age), states.busy.shape[1], "the policy's")


def _task_of(env: Any) -> Task:
    task = getattr(getattr(env, "unwrapped", None), "task", None)
    if not isinstance(task, Task):
        raise InputError(f"env is a {type(env).__name__}; it must be an AoI env from gym.make or gym.make_vec.")
    return task


def _task_for(model: Any, scenario: ScenarioLike, given: dict[str, Any]) -> Task:
    """The modes that a model's own spaces reveal, under those that were given."""
    acts, sees = getattr(model, "action_space", None), getattr(model, "observation_space", None)
    sets = Task(scenario).actions.sets
    found: dict[str, Any] = {}
    if isinstance(acts, spaces.MultiDiscrete):
        found |= {"actions": "pair", "wait_buckets": int(acts.nvec[0])}
    elif isinstance(acts, spaces.Discrete):
        found |= {"actions": "flat", "wait_buckets": max(int(acts.n) // sets, 2)}
    elif acts is not None:
        found["actions"] = "box" if isinstance(acts, spaces.Box) else "exact"
    if isinstance(sees, spaces.Dict):
        found["observation"] = "dict"
    elif isinstance(sees, spaces.Box) and sees.high.flat[0] == LARGEST_SCALED:
        found["observation"] = "scaled"
    task = Task(scenario, **(found | {key: value for key, value in given.items() if value is not None}))
    if acts not in (None, task.actions.space) or (sees is not None and sees.shape != task.observations.space.shape):
        raise InputError(
            f"the model does not fit {task.scenario.name}, which has {task.routes} route(s): it acts in {acts}, "
            f"the env in {task.actions.space}. Use the scenario that it was trained on."
        )
    return task


def from_predict(
    model: Any,
    env: Any,
    *,
    actions: str | None = None,
    observation: str | None = None,
    wait_buckets: WaitBuckets = None,
    deterministic: bool = True,
) -> Policy:
    """A policy from anything with stable-baselines3's `predict`.

    `env` is the env that the model acts in, or a scenario. With a scenario, the modes are read from the model's
    spaces, or taken from the keywords.
    """
    modes = {"actions": actions, "observation": observation, "wait_buckets": wait_buckets}
    task = _task_of(env) if hasattr(env, "unwrapped") else _task_for(model, env, modes)

    def policy(states: States) -> Decisions:
        chosen, _ = model.predict(task.observations.encode(states), deterministic=deterministic)
        waits, masks = task.actions.decode(chosen, len(states.age))
        return Decisions(waits, to_activation(masks, task.routes))

    return policy


class Predictor:
    """A policy with stable-baselines3's `predict`, in the modes of an env. Waits go to the nearest bucket."""

    def __init__(self, policy: Policy, env: Any) -> None:
        self._policy = policy
        self._task = env if isinstance(env, Task) else _task_of(env)
        self.action_space, self.observation_space = self._task.actions.space, self._task.observations.space

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Any, None]:
        states, batched = self._task.observations.decode(observation)
        actions = self._task.actions.encode(*decide(self._policy, states))
        if batched:
            return actions, None
        return (tuple(part[0, ...] for part in actions) if isinstance(actions, tuple) else actions[0]), None
