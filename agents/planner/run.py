"""A run of the planner. Its steps alone shape the policy: no score chooses a checkpoint or tunes the guard."""

import numpy as np

from agents import runs
from agents.planner.policy import PlannedPolicy
from agents.planner.probing import Prober, without_laws
from agents.recorder import Recorder
from agents.runs import Checkpoint
from aoi_env import AoIEnv, Event
from aoi_env.base.threads import one_blas_thread, thread_limit
from aoi_env.scenarios.loading import single
from baselines.rules.simulated import EVENTS
from baselines.scoring.estimators import score_policy

_FIRST_CHECKPOINT = 100  # In steps. The later ones are evenly spaced in the logarithm.
_CHECK_EVENTS = 32_000  # Scores of checkpoints may use the optimum as a control variate, so a short run will do.


def run_planner(recorder: Recorder) -> None:
    """Probing is quick, so an unfinished run takes its steps again, and is spared the checkpoints that it has."""
    scenario, settings = single(recorder.scenario), recorder.settings
    spaced = np.geomspace(settings.steps, min(_FIRST_CHECKPOINT, settings.steps), settings.checkpoints)
    env, prober = AoIEnv(scenario, actions="exact", reward="cost"), Prober(without_laws(scenario))
    env.reset(seed=settings.seed)
    with thread_limit(settings.threads), one_blas_thread(), recorder.recording():
        recorder.curve += [point for point in runs.load_run(recorder.folder).curve if point.steps < settings.steps]
        checkpoints = set(np.rint(spaced).astype(int).tolist()) - {point.steps for point in recorder.curve}
        for steps in range(1, settings.steps + 1):
            *_, info = env.step(prober.act())
            prober.observe(env.get_state(), info["event"] == Event.SEND)
            if steps in checkpoints:
                policy = PlannedPolicy(prober.estimate(), scenario)
                policy.save(recorder.folder / runs.CHECKPOINTS / f"step-{steps}.npz")
                score = score_policy(recorder.estimator, policy, _CHECK_EVENTS, recorder.check_seed)
                recorder.curve.append(Checkpoint.of(steps, score, score.gap))
                recorder.write_curve()
                recorder.report_progress(steps)
        final = score_policy(recorder.estimator, policy, EVENTS, recorder.final_seed)
        recorder.finish(policy, final, settings.steps, settings.steps, price=0.0)
