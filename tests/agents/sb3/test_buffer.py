import gymnasium as gym
import numpy as np
import pytest

from agents.sb3.buffer import CenteringBuffer

COPIES, KEPT, GAMMA, SCALE = 3, 8, 0.9, 2.0
PRICE, SAMPLING_RATE = 0.7, 0.4


@pytest.mark.parametrize("has_budget", [False, True])
@pytest.mark.parametrize("steps", [6, 13])  # Before and after the buffer wraps round.
@pytest.mark.parametrize("horizon", [1, 4])
@pytest.mark.parametrize("discount_time", [0, 5])
def test_a_return_is_the_centered_sum_up_to_the_horizon_or_an_end(horizon, steps, has_budget, discount_time):
    space, generator = gym.spaces.Box(0, 99, (2,)), np.random.default_rng(0)
    keywords = {"time_scale": SCALE, "horizon": horizon, "gamma": GAMMA, "has_budget": has_budget}
    buffer = CenteringBuffer(KEPT * COPIES, space, space, "cpu", COPIES, discount_time=discount_time, **keywords)
    cost, duration = generator.uniform(1, 3, (2, steps, COPIES))
    sent, truncated = generator.random((2, steps, COPIES)) < 0.3
    for step in range(steps):
        seen = np.column_stack([np.full(COPIES, step), np.arange(COPIES)])  # It tells the step and the copy.
        batch = {"cost": cost[step], "duration": duration[step], "sent": sent[step]}
        infos = [{"batch": batch | {"price": PRICE, "rate": SAMPLING_RATE}}] * COPIES
        buffer.add(seen, seen + 0.5, seen, np.zeros(COPIES), truncated[step], infos)

    rate = (SCALE**2 + cost.sum()) / (SCALE + duration.sum())  # It starts from one time scale.
    rewards = rate * duration - cost - (PRICE * (sent - SAMPLING_RATE * duration) if has_budget else 0)
    np.random.seed(0)
    samples, lengths = buffer.sample(300), set()
    for index, (first, copy) in enumerate(samples.observations.int().tolist()):
        last = first
        while last - first + 1 < horizon and last + 1 < steps and not truncated[last, copy]:
            last += 1
        expected, weight = 0.0, 1.0
        for step in range(first, last + 1):
            expected += weight * rewards[step, copy] / SCALE**2
            weight *= GAMMA * (np.exp(-duration[step, copy] / SCALE / discount_time) if discount_time else 1)
        assert samples.rewards[index].item() == pytest.approx(expected, abs=1e-3)
        assert samples.next_observations[index].tolist() == [last + 0.5, copy + 0.5]
        assert samples.actions[index].tolist() == [first, copy]
        discount = GAMMA if samples.discounts is None else samples.discounts[index].item()
        assert discount == pytest.approx(weight, rel=1e-5)
        lengths.add(last - first + 1)
    assert lengths == set(range(1, horizon + 1)) and not samples.dones.any()
