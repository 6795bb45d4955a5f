"""Tables are read by what most of their lines and cells show, and what stays doubtful is said."""

import json
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aoi_env import InputError, load_scenario
from aoi_env.traces.reader import read_trace

INF = np.inf
REFUSED = {"speed_blocks.txt": "several quantities", "event_rows.log": "pair the rows"}


@pytest.mark.parametrize("folder", ["small", "misread", "guessed"])
def test_each_shared_sample_gives_its_values_or_its_message(aoi, shared_traces, folder):
    for name, expected in json.loads((shared_traces / folder / "expected.json").read_text()).items():
        path, options = shared_traces / folder / name, expected.get("read_with", {})
        if "message_names" in expected:
            try:
                message = " ".join(read_trace(path, **options).notes)
            except InputError as error:
                message = str(error).removeprefix(str(path))
            assert expected["message_names"].lower() in message.lower(), name
            continue
        if "init_routes_at_most" in expected:
            assert "--column" in aoi("init", path, code=2)
            continue
        if "may_refuse" in expected and name in REFUSED:
            assert REFUSED[name] in aoi("trace", path, code=2), name
            continue
        assert expected.get("replay_order") in (None, read_trace(path, **options).delays.tolist()), name
        printed = aoi("trace", path, *(f"--{key}={value}" for key, value in options.items()), "--json")
        printed["links"] = len(printed["links"])
        values = {key: value for key, value in expected.items() if key in printed}
        assert values and {key: printed[key] for key in values} == pytest.approx(values), name


REMARKS = [
    "# interval=100ms",
    "# 64 bytes from 192.0.2.1: icmp_seq=1 ttl=57 time=400 ms",
    "settings: warm up time=250 msec",
    "Latency of the uplink, 3 May 2024",
    "PING 192.0.2.1 (192.0.2.1) 56(84) bytes of data.",
    "------------",
    "",
]
ADDED = {
    "host": lambda row: "192.0.2.1",
    "gateway": lambda row: "2001:db8::1:10",
    "ttl": lambda row: 57,
    "rssi": lambda row: -70 - row * 7 % 5,
    "jitter_ms": lambda row: row * 3 % 4 + 0.25,
    "note": lambda row: "" if row % 3 else "timeout=100ms",
    "version": lambda row: "1.2.3",
    "x": lambda row: row * 37 % 11 + 0.5,
}


@settings(max_examples=300)
@given(st.data(), st.integers(0, 2**32), st.sampled_from(",;\t|"))
def test_comments_titles_and_added_or_reordered_columns_change_nothing(read, data, seed, delimiter):
    generator = np.random.default_rng(seed)
    delays = (20 + generator.lognormal(2, 1, 24)).round(2)
    markers = dict(zip(generator.permutation(np.arange(1, 23)).tolist(), ["", "timeout", "-1", None], strict=False))
    delays[list(markers)] = INF
    columns = {
        "seq": lambda row: row + 1,
        "time": lambda row: f"2025-03-04T10:00:{2 * row:02}",
        "rtt_ms": lambda row: markers.get(row, delays[row]),
    } | {name: ADDED[name] for name in data.draw(st.lists(st.sampled_from(list(ADDED)), unique=True))}
    names = data.draw(st.permutations(list(columns)))
    lines = [
        delimiter.join(str(columns[name](row)) for name in names)
        for row in range(24)
        if markers.get(row, 0) is not None
    ]
    for place, comment in data.draw(st.lists(st.tuples(st.integers(0, 23), st.sampled_from(REMARKS[:2])), max_size=3)):
        lines.insert(place, comment)
    titles = data.draw(st.lists(st.sampled_from(REMARKS), max_size=4))
    table = read("\n".join([*titles, delimiter.join(names), *lines]))
    assert (table.delays.tolist(), table.unit, table.links, table.notes) == (delays.tolist(), "ms", None, ())
    assert table.seconds.tolist() == list(range(0, 48, 2))


def table(header, *rows):
    return (
        "\n".join([header, *(",".join(map(str, row)) if isinstance(row, tuple) else str(row) for row in rows)]) + "\n"
    )


@pytest.mark.parametrize(
    ("name", "numbers", "lost"),
    [
        ("seq", [1, 2, 3, 6, 7, 9], 3),
        ("Sequence Number", [101, 102, 104, 103, 105, 107], 1),
        ("packet_id", [0, 1, 2, 0, 2, 3], 1),
        ("SeqNo", [65533, 65534, 65535, 1, 2, 3], 1),
        ("sn", [1, 3, 5, 8, 9, 12], 6),
        ("packet", [64, 70, 65, 90, 66, 64], 0),
        ("tcp_seq", [1, 1461, 2921, 5841, 7301, 8761], 0),
        ("seq", [10, 20, 30, 40, 50, 60], 0),
    ],
)
def test_gaps_in_a_sequence_column_are_loss(read, name, numbers, lost):
    probes = read(table(f"{name},rtt", *zip(numbers, [21, 25, 22, 29, 20, 23], strict=True)))
    assert (len(probes.delivered), probes.lost, probes.notes) == (6, lost, ())


def test_a_row_that_cannot_be_read_is_no_gap(read):
    probes = read(table("seq,rtt", (1, 5), (2, 9), (3, "#DIV/0!"), (4, 7), (6, 4), (7, 8)))
    assert (probes.delays.tolist(), probes.skipped) == ([5, 9, 7, INF, 4, 8], {"not a number": 1})


def test_each_link_has_its_own_sequence_and_a_counter_that_may_not_count_probes_is_doubted(read):
    rows = [
        (number, host, 20 + number * 7 % 5) for number in range(1, 7) for host in "ab" if (number, host) != (4, "b")
    ]
    assert [read(table("seq,host,rtt", *rows), link=host).lost for host in "ab"] == [0, 1]
    shared = [(2 * number + "ab".index(host), host, delay) for number, host, delay in rows]
    for text in (table("seq,host,rtt", *shared), table("id,rtt", (1, 5), (2, 9), (3, 4), (5, 7))):
        assert read(text).lost == 0 and "skips 1 number" in read(text).notes[0]


@pytest.mark.parametrize("blank", ["", "-", "NaN", "n/a"])
@pytest.mark.parametrize("beat", [2, 5])
def test_rows_between_a_beat_of_probes_are_no_loss(read, blank, beat):
    cells = [blank if row % beat else "timeout" if row == 2 * beat else 20 + row % 7 for row in range(8 * beat)]
    probes = read(table("time (s),ping_ms", *enumerate(cells)))
    assert (len(probes.delivered), probes.lost) == (7, 1) and "do not count as loss" in probes.notes[0]
    assert probes.seconds.tolist() == list(range(0, 8 * beat, beat))


def test_a_few_probes_among_other_measurements_are_no_loss(read):
    rows = [(row, -90 - row % 3, 70 + row % 4 if row in (2, 5, 13, 17, 29) else "") for row in range(30)]
    assert read(table("time (s),rsrp,ping_ms", *rows)).skipped == {"nothing measured": 25}


def test_blanks_at_random_are_loss_and_every_command_warns_if_they_are_most(aoi):
    generator = np.random.default_rng(0)
    cells = np.where(generator.random(300) < 0.8, "", (20 + generator.random(300)).round(2))
    Path("a.csv").write_text(table("time (s),ping_ms", *enumerate(cells)))
    assert aoi("trace", "a.csv", "--json")["lost"] == (cells == "").sum() and "count as lost" in aoi.errors
    aoi("init", "a.csv")
    assert "count as lost" in aoi.errors
    with pytest.warns(UserWarning, match="count as los[ts]"):
        load_scenario("scenario.toml")


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize("rest", ["{1}{0}", "{1}", "{1}{0}NaN", "{0}{1}"])
def test_two_series_may_differ_in_length(read, delimiter, rest):
    long, short = [12.5 + row * 7 % 5 for row in range(20)], [41.5, 39.5, 44.5]
    order = -1 if rest.startswith("{0}") else 1
    lines = [
        delimiter.join(map(str, pair[::order])) for pair in [("wifi_ms", "lte_ms"), *zip(long, short, strict=False)]
    ]
    text = "\n".join(lines + [rest.format(delimiter, delay) for delay in long[3:]]) + "\n"
    for name, delays in (("wifi_ms", long), ("lte_ms", short)):
        assert (read(text, column=name).delays.tolist(), read(text, column=name).notes) == (delays, ())


@pytest.mark.parametrize(
    "text",
    [
        "rtt_ms,ttl,\n5,57,3\n9,57,1\n7,57,2\n",
        "rtt_ms,ttl\n5,57,3\n9,57,1\n7,57,2\n",
        '"rtt_ms","ttl"\n"1",5,57\n"2",9,57\n"3",7,57\n',
        "rtt_ms;\n5;3\n9;1\n7;2\n",
    ],
)
def test_a_header_may_leave_one_column_without_a_name(read, text):
    assert (read(text).delays.tolist(), read(text).unit) == ([5, 9, 7], "ms")


PERCENTILES = [(1.2, 0, 1, 1), (2.5, 0.1, 30, 1.11), (5.6, 0.5, 58, 2), (14.3, 0.9, 90, 10), (21, 0.99, 99, 100)]


@pytest.mark.parametrize(
    "text",
    [
        table('"Value","Percentile","TotalCount","1/(1-Percentile)"', *PERCENTILES, (48.5, 1, 100, "Infinity")),
        "Running 30s test @ http://192.0.2.1/\n  2 threads and 100 connections\n"
        "    Latency  6.60ms  1.92ms  12.50ms  68.46%\n"
        " 50.000%    5.60ms\n 90.000%   14.30ms\n\n  Detailed Percentile spectrum:\n"
        + table("Value,Percentile,TotalCount,1/(1-Percentile)\n", *PERCENTILES, (48.5, 1, 100, "inf")).replace(
            ",", "   "
        )
        + "#[Mean = 6.6, StdDeviation = 1.9]\n----------\n  100 requests in 30.00s, 19.81MB read\n"
        "Requests/sec:   3.3\n",
    ],
)
def test_hdrhistograms_percentiles_are_a_cdf(read, text):
    assert read(text).kind == "cdf" and read(text).quantiles([0, 0.5, 1]) == pytest.approx([1.2, 5.6, 48.5])


@pytest.mark.parametrize(
    "address", ["192.0.2.1", "192.168.100.200", "10.0.0.10:80", "2001:db8::1:10", "00:11:22:33:44:55"]
)
def test_an_address_is_no_delay(read, address):
    assert read(table("", *((address, delay) for delay in (5, 9, 7)))).delays.tolist() == [5, 9, 7]
    with pytest.raises(InputError, match="no numbers"):
        read(f"{address}\n" * 3)


def test_a_message_offers_only_columns_that_may_be_delays(read):
    text = table(
        "n,when,a,port,b,level",
        *((row, 1730000000 + row, row * 7 % 5 + 1, 80, row * 3 % 4 + 1, -70 - row % 2) for row in range(9)),
    )
    for options in ({}, {"column": "when"}, {"column": "zzz"}):
        with pytest.raises(InputError, match=r"choices are a, b[;.]"):
            read(text, **options)


def test_values_that_only_rise_and_series_under_one_column_are_doubted(read):
    assert "only rise" in read(table("", 0, 0, 3, 3, 3, 8, 9, 15, 15, 22, 40)).notes[0]
    rows = [(vector, row, (row * 7 % 5 + 1) * 10.5**vector) for vector in (0, 1) for row in range(1500)]
    assert read(table("", *rows), column=3).links.names == ["0", "1"]


@pytest.mark.parametrize(
    "lines",
    [["seq,rtt", "1,23", "2,19", "3,131"], ["1,23,64", "2,19,64", "3,131,64"], ["1,23", "2,19", "3,131", "4,9", "5,8"]],
)
def test_whole_numbers_may_sit_unsplit_in_one_cell(tmp_path, lines):
    book = openpyxl.Workbook()
    for line in lines:
        book.active.append([line])
    book.save(tmp_path / "a.xlsx")
    assert read_trace(tmp_path / "a.xlsx").delays.tolist()[:3] == [23, 19, 131]


def test_init_makes_a_route_of_each_links_column_and_keeps_them_on_one_clock(aoi):
    rows = [
        (row, 300 if row % 7 == 0 else 20 + row % 3, "" if row < 4 else 300 if row % 7 == 0 else 40, "timeout")
        for row in range(40)
    ]
    Path("a.csv").write_text(table("seq,lte_rtt_ms,leo_rtt_ms,dsl_rtt_ms", *rows))
    aoi("init", "a.csv", "--interval", 100, "--unclear", "not-lost")
    assert "dsl_rtt_ms gets no route" in aoi.errors
    lte, leo = load_scenario("scenario.toml").routes
    assert (lte.column, leo.column, len(lte.data.delays), leo.data.lost) == ("lte_rtt_ms", "leo_rtt_ms", 40, 0)
    assert ((lte.timeline()[1] > 100) == (leo.timeline()[1] > 100)).all()
    aoi("init", "a.csv", "--link", "leo_rtt_ms", "--unclear", "not-lost", "--out", "one.toml")
    assert [route.column for route in load_scenario("one.toml").routes] == ["leo_rtt_ms"]


def test_figures_of_one_link_are_no_routes_unless_they_are_named(aoi):
    Path("a.csv").write_text(table("rtt_min,rtt_avg,rtt_max", (5, 6, 9), (3, 7, 12), (4, 5, 8)))
    assert "not clear which column" in aoi("init", "a.csv", code=2)
    aoi("init", "a.csv", "--column", "rtt_min", "--column", "rtt_max")
    assert load_scenario("scenario.toml").route_count == 2


def test_init_gives_the_three_carriers_a_route_each(aoi, shared_traces):
    aoi("init", shared_traces / "three_carriers.csv.gz", "--interval", 200, "--part", 0.5, 1)
    scenario = load_scenario("scenario.toml")
    assert scenario.replay and [route.timeline()[0].sum() for route in scenario.routes] == [6e6] * 3


def test_a_histogram_reads_marks_of_thousands_and_says_which_rows_it_leaves_out(read):
    text = table("delay,count", (900, 1), (950, 2), ('"1,000"', 4), ('"1,050"', 2), (925, "#DIV/0!"))
    assert read(text).quantiles([0, 1]) == pytest.approx([875, 1075]) and "1 of its rows" in read(text).notes[0]
