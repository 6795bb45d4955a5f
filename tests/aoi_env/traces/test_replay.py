"""A replay is true to the log: pauses are cut out, outages stay, and the links of one file share a clock."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest

from aoi_env import InputError, load_family, load_scenario
from aoi_env.scenarios.identity import fingerprint, same_dynamics, same_problem

pytestmark = pytest.mark.filterwarnings("ignore:.*(replay|count as lost)")


@pytest.fixture
def replayed(tmp_path, scenario_of):
    def build(text, *routes):
        (tmp_path / "log").write_text(text)
        file = {"law": "trace", "file": str(tmp_path / "log")}
        return scenario_of(*(file | route for route in routes or [{}]), replay=True)

    return build


def timed(seconds, delays):
    rows = (f"{1730000000 + second},{delay}\n" for second, delay in zip(seconds, delays, strict=True))
    return "timestamp,rtt_ms\n" + "".join(rows)


def played(route, times):
    holds, delays = route.timeline()
    return delays[np.searchsorted(np.cumsum(holds), np.asarray(times) % holds.sum(), side="right")]


@pytest.mark.parametrize("last", [400, "timeout"])
def test_the_probe_before_a_pause_holds_for_one_step(replayed, last):
    with pytest.warns(UserWarning, match="1 pause.*7,194 s"):
        scenario = replayed(timed([*range(6), *range(7200, 7206)], [20, 22, 21, 23, 20, last] + [21, 24] * 3))
    assert scenario.routes[0].timeline()[0].tolist() == [1000] * 12


def test_a_stall_a_timeout_and_a_slower_rate_are_no_pause(replayed):
    seconds = np.cumsum([0] + [0.125] * 20 + [8] + [0.125] * 20 + [5] + [0.125] * 20 + [3] * 12)
    delays = [20, 22] * 10 + [8000] + [20, 22] * 10 + ["timeout"] + [20, 22] * 16 + [21]
    assert replayed(timed(seconds, delays)).routes[0].timeline()[0][:-1] == pytest.approx(1e3 * np.diff(seconds))


def ping(numbers, start):
    return "".join(f"[{start + n}.5] 64 bytes from 192.0.2.1: icmp_seq={n} ttl=59 time=20.5 ms\n" for n in numbers)


def test_an_outage_keeps_its_length_and_loss_before_a_pause_is_no_outage(replayed):
    outage = ping([*range(1, 11), *range(611, 621)], 1730000000)
    holds, delays = replayed(outage).routes[0].timeline()
    assert holds[np.isinf(delays)].sum() == pytest.approx(600_000)
    run = "PING a (192.0.2.1) 56(84) bytes of data.\n{}20 packets transmitted, 12 received\n"
    holds, delays = (
        replayed("".join(run.format(ping(range(1, 13), 1730000000 + t)) for t in (0, 7200))).routes[0].timeline()
    )
    assert holds[:20] == pytest.approx(1000) and np.isinf(delays).sum() == 16


def two_links(lte, leo, has_times=True):
    """Both are slow in every seventh second."""
    rows = sorted([(second, "lte") for second in lte] + [(second, "leo") for second in leo])
    lines = [
        (f"{1730000000 + second}," if has_times else "") + f"{name},{300 if second % 7 == 0 else 30 + second % 3}"
        for second, name in rows
    ]
    return "\n".join([("timestamp," if has_times else "") + "operator,rtt_ms", *lines])


@pytest.mark.parametrize("keys", [{}, {"part": [0.5, 1]}, {"part": [0, 0.5]}, {"interval": 1000}, {"scale": 0.5}])
@pytest.mark.parametrize("leo", [range(5, 60), range(3, 51), [*range(20), *range(37, 60)]])
def test_links_of_one_file_are_slow_together_also_once_saved(replayed, leo, keys):
    scenario = replayed(two_links(range(60), leo), {"link": "lte"} | keys, {"link": "leo"} | keys)
    saved = load_scenario(json.loads(json.dumps(scenario.to_dict())))
    assert saved == scenario and fingerprint(saved) == fingerprint(scenario) and same_dynamics(saved, scenario)
    first, second = (played(route, np.arange(500, 10**6, 1000)) for route in saved.routes)
    assert (first == second).all() and 0.1 < (first > 100).mean() < 0.2


def test_without_times_the_rows_are_the_clock(replayed):
    links = ({"link": name, "interval": 10} for name in ("lte", "leo"))
    first, second = replayed(two_links(range(60), range(48), has_times=False), *links).routes
    assert (played(first, np.arange(5, 10**4, 10)) == played(second, np.arange(5, 10**4, 10))).all()


def test_links_that_were_measured_one_after_the_other_play_whole(replayed):
    scenario = replayed(two_links(range(30), range(30, 50)), {"link": "lte"}, {"link": "leo"})
    assert [route.timeline()[0].sum() for route in scenario.routes] == [30_000, 20_000]
    assert scenario.to_dict()["format_version"] == 2


def test_what_one_clock_leaves_out_is_said(replayed):
    with pytest.warns(UserWarning, match="route 1: replay plays 40 of its 60 probes"):
        replayed(two_links(range(60), range(20, 60)), {"link": "lte"}, {"link": "leo"})


def test_a_scenario_saved_without_a_schedule_still_fits_its_file_and_a_damaged_one_is_refused(replayed):
    scenario = replayed(two_links(range(60), range(5, 60)), {"link": "lte"}, {"link": "leo"})
    content = scenario.to_dict()
    assert content["format_version"] == 3
    schedules = [route.pop("schedule") for route in content["routes"]]
    older = load_scenario(content | {"format_version": 2})
    assert same_problem(older, scenario) and same_dynamics(older, scenario)
    assert fingerprint(older) != fingerprint(scenario)
    content["routes"][1]["schedule"] = schedules[0]
    with pytest.raises(InputError, match="damaged schedule"):
        load_scenario(content)


def test_a_stored_schedule_opens_whole(data):
    first, second = load_scenario(data / "format-3" / "links.json").routes
    assert first.timeline()[1].tolist() == [42, 40, 41, 300, 300, 41, 42] and len(first.data.delays) == 12
    assert first.timeline()[0].tolist() == second.timeline()[0].tolist() == [1000] * 7


@pytest.mark.parametrize(
    ("delays", "has_times", "replay"),
    [
        (np.sin(np.arange(99) / 5), True, True),
        (np.sin(np.arange(99) / 5), False, False),
        (np.random.default_rng(0).random(99), True, False),
    ],
)
def test_init_turns_replay_on_for_correlated_logs_that_have_times(aoi, delays, has_times, replay):
    delays = (20 + delays).round(2)
    Path("log.csv").write_text(timed(range(99), delays) if has_times else "\n".join(map(str, delays)))
    said = aoi("init", "log.csv")
    assert load_scenario("scenario.toml").replay == replay == ("replay is on" in said)


def test_a_scale_that_may_or_may_not_change_the_unit_draws_a_question_which_clock_scale_answers(scenario_of, data):
    def holds(**keys):
        route = {"law": "trace", "file": str(data.parents[1] / "docs" / "samples" / "cellular.txt")} | keys
        return float(np.median(scenario_of(route, replay=True).routes[0].timeline()[0]))

    with pytest.warns(UserWarning, match="does scale = 0.0[34] change the unit of time, or the delays alone"):
        assert [holds(scale=0.04), holds(scale=0.03)] == pytest.approx([200, 0.2], rel=0.01)  # As they always did.
    with warnings.catch_warnings(action="error"):
        stated = [holds(scale=0.03, clock_scale=1), holds(scale=0.04, clock_scale=0.04), holds(scale=0.0005)]
    assert stated == pytest.approx([200, 8, 0.2], rel=0.01)
    with pytest.raises(InputError, match="both clock_scale and interval"):
        holds(clock_scale=1, interval=200)


def test_a_stored_clock_scale_has_version_4(data):
    stored = load_scenario(data / "format-4" / "clock.json")
    assert stored.routes[0].timeline()[0].tolist() == pytest.approx([40] * 4)
    assert stored.to_dict()["format_version"] == load_family(stored.independent()).to_dict()["format_version"] == 4
