"""Record the expert's episodes as a Minari dataset, with their durations, and load it again.

The dataset goes to the folder in MINARI_DATASETS_PATH, or to a scratch folder if that is not set.
"""

import os
import tempfile

import gymnasium as gym
import minari
from example_common import arguments

from aoi_env import bucket_optimum, solve

options = arguments(__doc__, steps=50_000)
with tempfile.TemporaryDirectory() as scratch:
    os.environ.setdefault("MINARI_DATASETS_PATH", scratch)
    expert, name = bucket_optimum(options.scenario), f"aoi/{options.scenario}/expert-v0"
    env = minari.DataCollector(gym.make(options.env_id), record_infos=True)
    for episode in range(max(options.steps // 1000, 1)):
        observation, truncated = env.reset(seed=options.seed + episode)[0], False
        while not truncated:
            observation, _, _, truncated, _ = env.step(expert.predict(observation)[0])
    env.create_dataset(
        name, algorithm_name="bucket optimum", description="Steps differ in length: see infos['duration']."
    )
    env.close()

    dataset = minari.load_dataset(name)
    cost, time = (sum(episode.infos[key].sum() for episode in dataset) for key in ("cost", "duration"))
    gap = cost / time / solve(options.scenario).cost - 1
    print(f"Minari on {options.scenario}, {dataset.total_steps} steps: cost {cost / time:.4f}, gap {gap:.2%}")
