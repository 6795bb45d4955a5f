"""The maps of any agent that `evaluate` takes."""

from typing import Any

from matplotlib.figure import Figure

from aoi_cli.figures.maps import policy_figure, regret_figure
from aoi_cli.scores import row_name
from aoi_env import Converter, InputError
from aoi_env.rollout.calling.inner_envs import task_of
from aoi_env.rollout.calling.memoryless import MemorylessAgent
from aoi_env.rollout.calling.wrappers import UsersEnv
from aoi_env.scenarios.loading import single
from baselines import evaluate, solve
from baselines.scoring.estimators import reference_for
from baselines.scoring.evaluation import run_in_env
from baselines.scoring.long_run import LongRun
from baselines.scoring.regret import split_gap

_NAME = "your agent"
_EVENTS_FOR_A_MAP = 20_000


def plot_policy(agent: Any, env: Any, *, deterministic: bool = True, charge: int | None = None) -> Figure:
    """A matplotlib figure of how long an agent waits in each state and where it then sends, below the optimum's.

    `agent`, `env` and `deterministic` are as for `evaluate`. If the agent's decision takes more than the state, as with
    a recurrent one, dots show the decisions of a run. With a battery the figure is for one `charge`, by default half
    the capacity. Where there is no optimum, the best known policy takes its place.
    """
    scenario = single(task_of(env).scenario)
    try:
        own: Any = MemorylessAgent(agent, Converter(env), deterministic)
    except InputError:  # If the fault is in the agent or the env, `evaluate` tells of it too.
        score = evaluate(agent, env, _EVENTS_FOR_A_MAP, deterministic=deterministic)
        if (own := score.decisions) is None:
            reason = score.diverged or score.warning or "a replay keeps none"
            raise InputError(f"the agent's run left no decisions to draw, because {reason}.") from None
    reference = reference_for(scenario)
    return policy_figure(scenario, {row_name(reference.name, scenario): reference.policy, _NAME: own}, charge)


def plot_regret(agent: Any, env: Any, events: int = 200_000, seed: int = 0, *, deterministic: bool = True) -> Figure:
    """A matplotlib figure of the states in which an agent loses its gap from the optimum, which `solve` must give.

    `agent`, `env`, `events`, `seed` and `deterministic` are as for `evaluate`. With a battery the figure adds up
    all charges.
    """
    scenario = single(task_of(env).scenario)
    if scenario.replay:
        raise InputError(f"{scenario.name} replays its traces, so it has no optimum to lose against; turn replay off.")
    optimum = solve(scenario)
    run = run_in_env(agent, UsersEnv(env), LongRun(scenario), events, seed, deterministic, age_limit=None)
    return regret_figure(scenario, split_gap(optimum, run), _NAME)
