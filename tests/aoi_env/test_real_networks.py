"""Late and lost acknowledgements, and packets that travel on, against a plain event list and against closed forms."""

import copy
import heapq
import json
import math
from itertools import pairwise

import gymnasium as gym
import numpy as np
import pytest
from scipy import integrate, stats

from aoi_env import AoIEnv, AoIVectorEnv, Event, InputError, evaluate, load_family, load_scenario, simulate
from aoi_env.kernel.state import MOST_UNDER_WAY
from aoi_env.scenarios.identity import fingerprint, same_but_for_traces, same_dynamics
from aoi_env.views.history import sample_path

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FATES = ["dropped", "travels", "in-order"]
LATE = {"law": "same", "loss": 0.1}


def network(*routes, replaced="dropped", price=0.1, **keys):
    return {"sampling_cost": price, "transmission_cost": 0, "replaced": replaced, "routes": routes, **keys}


def constant(value, **keys):
    return {"law": "constant", "value": value, **keys}


def every(period, routes=(True,)):
    return lambda states: (np.maximum(period - states.newest, 0), np.tile(routes, (len(states.age), 1)))


class EventList:
    """The model as the manual states it. It keeps every packet, and works in absolute times."""

    def __init__(self, scenario, start):
        self.scenario, self.time, self.events = scenario, start, []
        self.received = self.known = start  # The times of the freshest samples.
        self.latest, self.last_arrival = [-math.inf] * 2, [-math.inf] * 2

    def delay(self, route):
        holds, delays = self.scenario.routes[route].timeline()
        return delays[np.searchsorted(np.cumsum(holds), self.time % holds.sum(), side="right")]

    def step(self, wait, activation):
        """Returns the areas under the true age and above the age 2, and the event."""
        end, area, late = self.time + wait, 0.0, 0.0
        while True:
            is_due = bool(self.events) and self.events[0][0] <= end
            until = self.events[0][0] if is_due else end
            area += ((until - self.received) ** 2 - (self.time - self.received) ** 2) / 2
            late += max(until - max(self.time, self.received + 2), 0)
            self.time = until
            if not is_due:
                self.send(activation)
                return area, late, Event.SEND
            _, is_ack, sample, route = heapq.heappop(self.events)
            if not is_ack:
                self.received = max(self.received, -sample)
                heapq.heappush(self.events, (self.time + (self.time + sample if route else 0.7), True, sample, route))
            elif -sample > self.known:
                self.known = -sample
                return area, late, Event.DELIVERY

    def send(self, activation):
        for route in np.flatnonzero(activation):
            if self.scenario.replaced == "dropped":
                self.events = sorted(event for event in self.events if event[1] or event[3] != route)
            self.latest[route], arrival = self.time, self.time + self.delay(route)
            if arrival < math.inf:
                if self.scenario.replaced == "in-order":
                    arrival = self.last_arrival[route] = max(arrival, self.last_arrival[route])
                heapq.heappush(self.events, (arrival, False, -self.time, route))

    def observation(self):
        busy = [sent > self.known for sent in self.latest]
        service_ages = [self.time - sent if is_busy else 0 for sent, is_busy in zip(self.latest, busy, strict=True)]
        return [self.time - self.known, *map(float, busy), *service_ages]


def replayed(replaced, **keys):
    """Replayed delays and fixed acknowledgements leave nothing to chance."""
    generator = np.random.default_rng(0)
    logs = np.where(generator.random((2, 500)) < 0.1, np.inf, generator.lognormal(0, 1, (2, 500))).tolist()
    acks = constant(0.7), {"law": "same"}
    routes = [
        {"law": "trace", "samples": log, "interval": 0.37, "ack": ack} for log, ack in zip(logs, acks, strict=True)
    ]
    return load_scenario(network(*routes, replaced=replaced, replay=True, **keys))


@pytest.mark.parametrize("replaced", FATES)
def test_every_step_is_that_of_a_plain_event_list(replaced):
    scenario, generator = replayed(replaced, penalty={"kind": "deadline", "limit": 2}), np.random.default_rng(1)
    env = AoIEnv(scenario, actions="exact")
    env.reset(seed=0)
    plain = EventList(scenario, env.records["clock"].item())
    for _ in range(3000):
        wait, activation = (
            generator.exponential(generator.choice([0.1, 2])),
            [[1, 0], [0, 1], [1, 1]][generator.integers(3)],
        )
        observation, _, _, _, info = env.step((wait, activation))
        expected = plain.step(wait, activation)
        assert (info["age_area"], info["penalty_area"], info["event"]) == pytest.approx(expected, abs=1e-8)
        assert observation == pytest.approx(plain.observation(), abs=1e-5)


def test_the_vector_env_is_its_single_envs():
    scenario = network({"law": "exponential", "mean": 1, "loss": 0.1, "ack": LATE}, replaced="travels")
    kinds = ("vector_entry_point", "sync")
    native, plain = (gym.make_vec("aoi_env:AoI-v0", 3, kind, scenario=scenario, max_episode_steps=40) for kind in kinds)
    assert np.array_equal(native.reset(seed=0)[0], plain.reset(seed=0)[0])
    native.action_space.seed(0)
    for _ in range(100):
        actions = native.action_space.sample()
        assert all(map(np.array_equal, native.step(actions)[:4], plain.step(actions)[:4]))


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("replaced", FATES[1:])
def test_a_fixed_period_on_a_lossy_constant_route_has_its_closed_form(replaced, unit):
    period, loss = 0.3 * unit, 0.25
    scenario = network(constant(2 * unit, loss=loss, ack=LATE), replaced=replaced, price=0.1 * unit**2)
    measured = simulate(scenario, every(period), 200_000, age_limit=2.6 * unit)
    age = 2 * unit + period * (1 + loss) / (1 - loss) / 2
    assert measured.cost == pytest.approx(age + 0.1 * unit**2 / period, abs=2 * measured.ci95)
    assert measured.peak_age == pytest.approx(2 * unit + period / (1 - loss), rel=0.002)
    assert measured.violation == pytest.approx(loss**2, abs=2 * measured.violation_ci95)


@pytest.mark.parametrize("replaced", FATES[1:])
def test_a_fixed_period_on_an_exponential_route_has_its_closed_form(replaced):
    """The age is above t if no younger packet has arrived; in order, if the youngest one that counts is held up."""
    period, phases = 0.5, (np.arange(200) + 0.5) / 200
    has_arrived = stats.expon.cdf(period * (phases[:, None] + np.arange(200)))  # [phase, packets back]
    if replaced == "travels":
        none_so_far = np.cumprod(1 - has_arrived, axis=1)
    else:
        none_so_far = 1 - np.cumprod(has_arrived[:, ::-1], axis=1)[:, ::-1]
    measured = simulate(network({"law": "exponential", "mean": 1}, replaced=replaced), every(period), 400_000)
    assert measured.age == pytest.approx(period * (0.5 + none_so_far.sum(axis=1).mean()), abs=2 * measured.ci95)


def test_an_instant_acknowledgement_is_the_papers_model():
    def policy(states):
        return np.where(
            states.busy[:, 0], 2 - states.service_age[:, 0], np.maximum(1.5 - states.age, 0)
        ), states.busy | 1

    route = {"law": "lognormal", "mean": 1, "std": 2, "loss": 0.2}
    paper, real = (
        simulate(network(each, preemption_cost=1), policy, 400_000) for each in (route, route | {"ack": constant(0)})
    )
    assert real.cost == pytest.approx(paper.cost, abs=1.5 * math.hypot(paper.ci95, real.ci95))


@pytest.mark.slow
@pytest.mark.parametrize("replay", [False, True])
def test_a_score_in_the_env_has_the_simulators_true_figures(replay):
    log = {"law": "trace", "samples": [0.3, 0.5, 0.4, 0.6] * 500 + [3.1, 4.3, 3.7, 2.9] * 200, "interval": 1}
    scenario = network(log | {"ack": LATE}, replaced="travels", replay=replay)
    simulated = simulate(scenario, every(0.45), 100_000, age_limit=1)
    envs = gym.make_vec("aoi_env:AoI-v0", 64, scenario=scenario, actions="spacing", wait_buckets=[0.45, 1])
    scored = evaluate(lambda seen: np.zeros((64, envs.single_action_space.shape[0]), int), envs, 100_000, age_limit=1)
    for name in ("cost", "age", "peak_age", "violation", "sampling_rate"):
        assert getattr(scored, name) == pytest.approx(getattr(simulated, name), rel=0.02), name


def test_waiting_for_an_acknowledgement_that_may_be_lost_costs_infinitely():
    def patient(states):
        return np.where(states.busy[:, 0], np.inf, 1.0), states.busy | 1

    assert simulate(network(constant(1, ack={"law": "same", "loss": 1e-9})), patient, 20_000).cost == math.inf
    assert simulate(network(constant(1, ack={"law": "same"})), patient, 20_000).age == pytest.approx(2.5, rel=0.01)


def test_a_tail_that_blocks_packets_in_order_costs_infinitely_only_if_its_variance_is_infinite():
    def cost(shape, replaced):
        route = {"law": "scipy", "name": "lomax", "args": [shape], "kwargs": {"scale": 0.01}}
        return simulate(network(route, replaced=replaced), every(1), 100_000).cost

    assert cost(1.8, "in-order") == math.inf and cost(1.8, "travels") < 1 and cost(3, "in-order") < 1


def test_more_packets_under_way_than_the_limit_draw_a_warning():
    scenario = network(constant(1), replaced="travels")
    assert simulate(scenario, every(1.1 / MOST_UNDER_WAY), 20_000).age == pytest.approx(
        1 + 0.55 / MOST_UNDER_WAY, rel=1e-3
    )
    with pytest.warns(UserWarning, match="more than 128 packets"):
        simulate(scenario, every(0.9 / MOST_UNDER_WAY), 20_000)
    env = AoIEnv(scenario, actions="exact")
    env.reset(seed=0)
    with pytest.warns(UserWarning, match="more than 128 packets"):
        for _ in range(MOST_UNDER_WAY + 1):
            env.step((1e-4, [1]))


@pytest.mark.parametrize("replaced", FATES)
def test_the_sample_path_has_the_true_age_and_the_known_one(replaced):
    env = AoIEnv(replayed(replaced), actions="exact", render_mode="ansi")
    env.reset(seed=0)
    area = sum(env.step((0.9, [1, 1]))[4]["age_area"] for _ in range(35))
    path = sample_path(list(env._viewers[0]._moments), replaced)
    assert (
        integrate.trapezoid(path.ages, path.times) == pytest.approx(area)
        and integrate.trapezoid(*path.known[::-1]) > 1.1 * area
    )
    drops = sum(after < before - 1e-9 for before, after in pairwise(path.ages))
    assert sum(packet.fate == "delivered" for packet in path.packets) == drops > 3
    assert any(packet.fate == "preempted" for packet in path.packets) == (replaced == "dropped")
    assert "known age" in env.render()


def test_a_copy_of_the_env_branches_where_a_state_cannot_be_set():
    env = AoIEnv(network({"law": "exponential", "mean": 1, "ack": LATE}), actions="exact")
    env.reset(seed=0)
    env.step((1, [1]))
    with pytest.raises(InputError, match=r"has ack or replaced.*deepcopy"):
        env.set_state(env.get_state())
    assert copy.deepcopy(env).step((9, [1]))[4] == env.step((9, [1]))[4]
    env.np_random = np.random.default_rng(0)
    assert env.step((0.1, [1]))[4]["duration"] <= 0.1


ACKS = [
    LATE,
    {"law": "Gamma", "Mean": 1, "std": 1},
    {"law": "trace", "samples": [1, 2, 3]},
    {"law": "scipy", "name": "gamma", "args": [2]},
    {"law": "mixture", "parts": [constant(1, weight=0.5), constant(2, weight=0.5)]},
]


@pytest.mark.parametrize("route", [constant(1), ACKS[2], ACKS[3]], ids=lambda law: law["law"])
def test_the_keys_are_stored_and_tell_scenarios_apart(route):
    plain = load_scenario(network(route))
    real = [load_scenario(network(route | {"ack": ack})) for ack in [*ACKS, constant(0, loss=0.1)]]
    real += [load_scenario(network(route, replaced=replaced)) for replaced in FATES[1:]]
    assert "replaced" not in plain.to_dict() and len({*map(fingerprint, [plain, *real])}) == len(real) + 1
    for scenario in real:
        content = json.loads(json.dumps(scenario.to_dict()))
        assert content["format_version"] == 5 and same_dynamics(load_scenario(content), scenario)
        assert same_dynamics(scenario.idealised(), plain)
        assert [other for other in [plain, *real] if same_but_for_traces(scenario, other)] == [scenario]


SPELLS = {"law": "mixture", "memory": 5, "parts": [constant(1, weight=0.5), constant(2, weight=0.5)]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (network(constant(1, ack_loss=0.1)), r"routes\[1\].ack_loss is not a known key.*ack = \{ law"),
        (network(constant(1), ack=LATE), r"ack is not a known key.*within that route"),
        (network(constant(1, replaced="travels")), r"a key of the scenario"),
        (network(constant(1), sources=3), r"sources is not a known key. The model has one source"),
        (network(constant(1), replacd="travels"), r"Did you mean replaced"),
        (network(constant(1), replaced="queued"), r"replaced is 'queued'; it must be 'dropped', 'travels' or"),
        (network(constant(1, ack={"law": "same", "loss": 2})), r"routes\[1\].ack.loss is 2; it must be at most 1"),
        (network(constant(1, ack={"loss": 0.1})), r"routes\[1\].ack.law is missing.*same"),
        (network(constant(1, ack=0.5)), r"routes\[1\].ack is 0.5; it must be a table"),
        (network(constant(1, ack=SPELLS)), r"routes\[1\].ack has the key memory"),
        (network({"law": "same"}), r"routes\[1\].law is 'same'"),
        (network(SPELLS, replaced="travels"), r"memory cannot go with ack or replaced"),
        (network(ACKS[2] | {"interval": 1, "ack": ACKS[2]}, replay=True), r"an ack is never replayed"),
    ],
)
def test_bad_input_gets_a_true_hint(content, message):
    with pytest.raises(InputError, match=message):
        load_scenario(content)


def test_what_needs_instant_acknowledgements_refuses_by_name():
    scenario = network(constant(1, ack=LATE))
    with pytest.raises(InputError, match="has ack, which a network of a family cannot have"):
        load_family([scenario])
    with pytest.raises(InputError, match="has ack, which knowledge beyond the state cannot take"):
        AoIVectorEnv(2, scenario, knowledge="estimates")
