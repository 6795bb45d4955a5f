import numpy as np
import pytest

from aoi_env import AoIEnv, InputError, load_scenario


def trace(samples, **rest):
    return {"law": "trace", "samples": list(samples)} | rest


@pytest.mark.parametrize("step", [1, 0.001, 10, 1000])
def test_rounded_values_are_spread_over_their_step(scenario_of, step):
    route = scenario_of(trace(np.round(np.arange(10, 20) * step, 6))).routes[0]
    assert route.survival(np.array([9.5, 9.75, 10, 14.5, 19.5]) * step) == pytest.approx([1, 0.975, 0.95, 0.5, 0])


def test_three_significant_digits_have_a_step_that_grows(scenario_of):
    route = scenario_of(trace([9.87, 28.7, 128, None])).routes[0]
    assert route.survival(np.array([9.8725, 28.725, 128.25, 1e9])) == pytest.approx([0.8125, 0.5625, 0.3125, 0.25])


def test_a_long_trace_keeps_its_moments_and_its_gaps(scenario_of):
    generator = np.random.default_rng(0)
    samples = np.append(generator.lognormal(0, 0.5, 70_000), 100 + generator.lognormal(0, 1.5, 30_000))
    route = scenario_of(trace(samples)).routes[0]
    mass, low, high = route.pieces()
    assert len(mass) < 5000 and route.survival(50.0) == pytest.approx(0.3, abs=1e-5)
    assert mass @ ((low + high) / 2) ** 2 == pytest.approx(np.mean(samples**2), rel=1e-3)


def test_in_replay_a_delay_is_the_traces_value_at_the_sending_time(scenario_of):
    values = [1.0, 2.0, 3.0, None, 5.0]
    env = AoIEnv(scenario_of(trace(values, interval=10), replay=True), actions="exact")
    env.reset(seed=0)
    seen, wait = [], 0.0
    for _ in range(11):
        env.step((wait, [1]))
        *_, info = env.step((9.0, [1]))
        seen.append(info["duration"] if info["impulse_cost"] == 0 else None)
        wait = 10 - info["duration"]
    start = values.index(seen[0])
    assert seen == [values[(start + step) % 5] for step in range(11)]


def test_replay_needs_the_time_between_probes(scenario_of):
    with pytest.raises(InputError, match=r"routes\[1\].interval"):
        scenario_of(trace([1, 2, 3]), replay=True)


def test_a_saved_scenario_carries_its_samples(tmp_path, scenario_of):
    (tmp_path / "a.csv").write_text("time (s),rtt (ms)\n0,5\n2,-1\n4,7\n")
    scenario = scenario_of({"law": "trace", "file": str(tmp_path / "a.csv"), "scale": 0.5}, replay=True)
    (tmp_path / "a.csv").unlink()
    again = load_scenario(scenario.to_dict())
    assert again == scenario
    assert [part.tolist() for part in again.routes[0].timeline()] == [[2000] * 3, [2.5, np.inf, 3.5]]


def test_traces_in_different_units_must_be_scaled(tmp_path, scenario_of):
    for unit in ("s", "ms"):
        (tmp_path / unit).write_text(f"rtt_{unit}\n5\n3\n")
    with pytest.raises(InputError, match=r"different units \(ms and s\)"):
        scenario_of(*({"law": "trace", "file": str(tmp_path / unit)} for unit in ("s", "ms")))
