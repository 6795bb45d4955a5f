"""The env that `train` gives to the learner."""

from typing import Any

import numpy as np

from agents.vec_env import SB3VecEnv


class TrainingEnv(SB3VecEnv):
    """A dict for each copy would take a tenth of the time, so each `info` has the figures of all, under "batch"."""

    def step_wait(self) -> Any:
        observations, rewards, _, truncated, infos = self.native.step(self._actions)
        final = infos.get("final_info")
        shared = {"batch": {key: infos[key] + final[key] for key in ("cost", "duration", "event")} if final else infos}
        rows: list[dict[str, Any]] = [shared] * self.num_envs
        for lane in np.flatnonzero(truncated) if final else ():
            rows[lane] = shared | {"TimeLimit.truncated": True, "terminal_observation": infos["final_obs"][lane]}
        return observations, rewards.astype(np.float32), truncated, rows
