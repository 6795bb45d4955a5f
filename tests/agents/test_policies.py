import json
import re
import shlex
import subprocess
import sys

import numpy as np
import pytest

from agents.policies import load_policy, pretrained
from aoi_cli.report.references import shipped
from aoi_env import SCENARIOS, InputError, load_scenario, simulate
from aoi_env.scenarios.builtin import REFERENCE_RATES
from baselines import lower_bound
from baselines.trained.mlp import TrainedPolicy
from baselines.trained.shipped import PRETRAINED_FOLDER

SPACING = {"Quad": 1.2055, "Constellation": 1.0612}  # The rule, as a separate program tuned it.
HARD = ("Metered", "Backup", "Solar")  # Their agents are far from the optimum.
SHIPPED = PRETRAINED_FOLDER / "S3-ppo.npz"


@pytest.mark.parametrize(("algo", "target"), [("ppo", 0.01), ("sac", 0.02)])
@pytest.mark.parametrize("name", [name for name in SCENARIOS if name not in ("Internet", *HARD)])
def test_a_pretrained_policy_meets_its_target_and_tells_its_command(name, algo, target):
    if algo == "sac" and load_scenario(name).longest_memory:
        with pytest.raises(InputError, match="no sac policy ships"):
            pretrained(name, algo)
        return
    policy = pretrained(name, algo)
    found = simulate(name, policy, 400_000)
    least, best = (REFERENCE_RATES[name],) * 2 if name in REFERENCE_RATES else (lower_bound(name), SPACING[name])
    target = 0.02 if name == "Constellation" else target
    assert least - 2 * found.ci95 < found.cost < (1 + target) * best + 2 * found.ci95
    assert shlex.split(policy.header.command)[:5] == ["aoi", "train", name, "--algo", algo]


@pytest.mark.parametrize("algo", ["ppo", "sac"])
@pytest.mark.parametrize("name", HARD)
def test_a_pretrained_policy_of_the_hard_suite_is_one_of_the_reference_runs(name, algo):
    policy, method = pretrained(name, algo), f"reference: aoi-env {algo.upper()}"
    seed = int(re.search(r"--seed (\d+)", policy.header.command)[1])
    (run,) = (each for each in shipped() if (each.scenario.name, each.method, each.seed) == (name, method, seed))
    found = simulate(name, policy, 1_000_000)
    assert found.cost == pytest.approx(run.result.cost, abs=1.5 * (found.ci95 + run.result.ci95))


def test_solving_scoring_and_a_policy_file_import_no_torch():
    program = (
        "import sys, baselines, agents.policies as p, agents.runs;"
        "baselines.score('S3', p.pretrained('S3'), 20_000); print({'torch', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "set()"


@pytest.mark.parametrize(("name", "reason"), [("S4", "costs or delay laws"), ("Triple", "but Triple has 3")])
def test_a_policy_is_refused_on_a_scenario_that_it_does_not_fit(name, reason):
    with pytest.raises(InputError, match=reason):
        load_policy(SHIPPED, name)


def test_a_cut_off_or_damaged_policy_file_is_refused_or_unharmed(tmp_path):
    whole, path, generator = SHIPPED.read_bytes(), tmp_path / "policy.npz", np.random.default_rng(0)
    for place in generator.integers(len(whole) - 30, size=40):
        path.write_bytes(whole[:place])
        with pytest.raises(InputError, match=r"policy\.npz: "):
            load_policy(path)
    path.write_bytes(whole[:5000] + b"\0" * 4 + whole[5004:])
    with pytest.raises(InputError, match="damaged"):
        load_policy(path)


@pytest.mark.parametrize(
    ("header", "arrays", "message"),
    [
        ({"format_version": 99}, {}, "upgrade aoi-env"),
        ({"by_sets": False}, {}, "do not fit its header"),
        ({}, {"bias_0": np.full(64, np.nan)}, "not finite"),
        ({}, {"weight_1": np.ones((3, 3))}, "do not fit together"),
        ({}, {"weight_1": np.array([{}])}, "damaged"),  # This one is stored as a pickle.
    ],
)
def test_a_policy_file_with_wrong_content_is_refused(tmp_path, header, arrays, message):
    with np.load(SHIPPED) as stored:
        text = json.dumps(json.loads(stored["header"].tobytes()) | header)
        np.savez(tmp_path / "p.npz", **dict(stored) | arrays | {"header": np.frombuffer(text.encode(), np.uint8)})
    with pytest.raises(InputError, match=message):
        TrainedPolicy.load(tmp_path / "p.npz")
