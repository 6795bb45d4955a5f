import numpy as np

from aoi_env import load_scenario
from aoi_env.laws import parametric
from aoi_env.scenarios.identity import fingerprint, same_dynamics, same_problem

GAMMA = {"law": "gamma", "mean": 2, "std": 3}


def test_a_fingerprint_rests_on_nothing_that_a_library_computes(scenario_of, monkeypatch):
    monkeypatch.delattr(parametric.Law, "pieces")
    assert fingerprint.__wrapped__(load_scenario("Satellite")).startswith("a8f5ea3d02d523dc")
    assert fingerprint.__wrapped__(scenario_of({"law": "trace", "samples": [3, 1, -1]})).startswith("b7d480e705888c1c")


def test_a_fingerprint_ignores_names_and_tells_laws_apart(scenario_of):
    assert fingerprint(scenario_of(GAMMA, name="a")) == fingerprint(scenario_of(GAMMA | {"loss": 0}, name="b"))
    others = GAMMA, GAMMA | {"law": "lognormal"}, GAMMA | {"loss": 0.1}, GAMMA | {"std": np.nextafter(3, 4)}
    assert len({fingerprint(scenario_of(each)) for each in others}) == 4


def test_the_order_of_a_trace_matters_in_replay_only(scenario_of):
    def both(**rest):
        return (scenario_of({"law": "trace", "samples": s, "interval": 1}, **rest) for s in ([1, 2, 3], [3, 1, 2]))

    assert same_dynamics(*both()) and same_problem(*both(replay=True)) and not same_dynamics(*both(replay=True))
