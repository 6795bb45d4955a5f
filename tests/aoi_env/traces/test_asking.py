"""Where a file's meaning is not plain, the reader asks or refuses, and infers nothing."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aoi_env import InputError, load_scenario
from aoi_env.traces.recording import PLAIN_TABLE
from aoi_env.traces.tables.names import words_of

INF = np.inf
DELAYS = [33.5, 31.25, 47.0, 30.5, 36.75, 32.0, 41.5, 34.25]


def lines(header, row, delays=DELAYS):
    """In `row`, d is the delay, e another one, n the number, and t a time since 1970."""
    rows = (row.format(d=d, e=60 + n * 5 % 7 + 0.5, n=n, t=1_750_000_000 + n) for n, d in enumerate(delays))
    return "\n".join([*[header] * bool(header), *rows]) + "\n"


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("PINGLOSS", "ping loss"),
        ("DelayUS", "delay us"),
        ("rttavgms", "rtt avg ms"),
        ("RTTmSec", "rtt msec"),
        ("uplinkRTTMax", "uplink rtt max"),
        ("Latenz (µs)", "latenz μs"),
        ("pings", "pings"),
        ("rx_minus_tx", "rx minus tx"),
        ("RSRP dBm", "rsrp dbm"),
    ],
)
def test_a_name_is_split_into_its_words(name, words):
    assert words_of(name) == words


@pytest.mark.parametrize(
    ("header", "are_links"),
    [
        ("lte_rtt_ms,wifi_rtt_ms", True),
        ("Path A delay,Path B delay", True),
        ("link1_ms,link2_us", True),
        ("ping 192.0.2.1,ping a.example.org", True),
        ("RTTAVG,RTTMAX", False),
        ("rtt_kernel,rtt_user", False),
        ("rtt1,rtt2", False),
        ("rtt.lo,rtt.hi", False),
        ("lte_rtt_min,wifi_rtt_max", False),
        ("lte_rtt_ms,wifi_rtt", False),
        ("lte_rtt,rtt", False),
        ("first,second_one", False),
    ],
)
def test_columns_are_routes_only_if_they_name_links_or_the_user_names_them(aoi, header, are_links):
    Path("a.csv").write_text(lines(header, "{d},{e}"))
    message = aoi("init", "a.csv", "--unit", "ms", code=0 if are_links else 2)
    if not are_links:
        aoi("init", "a.csv", "--unit", "ms", *shlex.split(message.partition("aoi init FILE")[2]))
    assert sorted(route.column for route in load_scenario("scenario.toml").routes) == sorted(header.split(","))


@pytest.mark.parametrize(
    ("name", "labels", "are_links"),
    [("target", "ab", True), ("x", ("lte", "wifi"), True), ("x", ("up", "down"), False), ("mode", "ab", False)],
)
def test_rows_are_routes_only_if_they_name_links_or_the_user_names_them(aoi, name, labels, are_links):
    Path("a.csv").write_text(lines(f"{name},rtt_ms", f"{labels[0]},{{d}}\n{labels[1]},{{e}}"))
    message = aoi("init", "a.csv", code=0 if are_links else 2)
    if not are_links:
        aoi("init", "a.csv", *shlex.split(message.partition("aoi init FILE")[2]))
    assert [route.link for route in load_scenario("scenario.toml").routes] == list(labels)


@pytest.mark.parametrize(
    ("header", "block", "link"),
    [
        ("", "Ping: {d} ms\nDownload: {e} Mbit/s\nUpload: 9.{n} Mbit/s", "Ping"),
        ("", "Ping: {d} ms\nLoss: {n} %", "Ping:"),
        ("", "Ping: {d} ms\nJitter: 1.{n} ms", "ping"),
        ("time,metric,value", "{t},latency,{d}\n{t},download,{e}", "latency"),
        ("time,label,value,unit", "{t},rtt,{d},ms\n{t},signal,{e},dB", "rtt"),
        ("host,what,value", "a,rtt,{d}\na,humidity,{e}\nb,rtt,{e}", "a / rtt"),
        ("source,value", "ping,{d}\niperf,{e}", "ping"),
        ("rtt,unit", "{d},ms\n{e},us", "ms"),
    ],
)
def test_rows_of_other_quantities_or_units_are_never_pooled(aoi, header, block, link):
    Path("a.txt").write_text(lines(header, block))
    for command in ("trace", "init"):
        assert "several quantities or units" in aoi(command, "a.txt", code=2)
    aoi("init", "a.txt", "--link", link)
    assert [route.data.delays.tolist() for route in load_scenario("scenario.toml").routes] == [DELAYS]


def test_a_rate_cannot_be_chosen_beside_a_delay(read):
    with pytest.raises(InputError, match="choices are Ping:;"):
        read(lines("", "Ping: {d} ms\nUpload: {e} Mbit/s"), link="Upload:")


@pytest.mark.parametrize(
    "line",
    [
        "seq={n} delay={d:e} ms (err=0.{n}5 ms)",
        "seq={n} offset=1.{n}ms RTT={d:E}ms",
        "Reply from a.example: bytes=32 sentAt={n}00ms rtt={d}ms seq={n}",
        "64 bytes from 192.0.2.1: icmp_seq={n} ttl=57 time={d:e} ms",
        "64 bytes from 192.0.2.1: icmp_seq={n} ttl=57 time={d} ms jitter={n} ms",
        "64 bytes from 192.0.2.1: seq={n} latency={d}e-3 s avg_rtt=35 ms",
        "time={t} seq={n} rtt={d}ms",
    ],
)
def test_of_several_times_on_a_line_the_one_with_a_known_key_is_read(read, line):
    log = read(lines("", line))
    assert (log.delays.tolist(), log.unit, log.notes) == (pytest.approx(DELAYS), "ms", ())


def test_another_time_is_no_reply_where_the_delay_is_missing(read):
    log = read(lines("seq=0 sentAt=0ms", "seq=1{n} sentAt=1{n}0ms rtt={d}ms") + "seq=18 timeout=900ms\n")
    assert log.delivered.tolist() == DELAYS and log.delays[-1] == INF


@pytest.mark.parametrize(
    "text",
    [
        lines("", "seq={n} took={d} ms err=0.5 ms"),
        lines("", "seq={n} delay={d} ms rtt={e} ms"),
        lines("", "seq={n} delay: {d} ms, err=0.{n} ms"),
        lines("", "seq={n} delay={d} (err=0.{n} ms)"),
        lines("", "seq={n} value={d}"),
        lines("", "64 bytes from 192.0.2.1: seq={n} ttl=57 rate={d} Mbit/s"),
        lines("Pinging a with 32 bytes of data:", "Reply from a: bytes=32 out={d}ms back={e}ms seq={n}"),
        lines("", "{t}.1,TX,{d},{n}\n{t}.2,RX,{e},{n}"),
        lines("when,event,length", "{t}.1,publish,{d}\n{t}.2,arrived,{e}"),
        lines("", "{t},1400,{n}"),
        lines("", "{t}.1,A,640,{n}\n{t}.2,B,652,{n}"),
        lines("time,MSGSIZE,PKTCNT", "{t},{d},{e}"),
        "\n".join(f"{1_750_000_000 + n},{n % 6}" for n in range(30)),
        "just words\n",
    ],
)
def test_what_is_not_understood_is_refused_as_that_and_offers_no_column(read, text):
    with pytest.raises(InputError, match="not understood") as refusal:
        read(text)
    assert PLAIN_TABLE in str(refusal.value) and not re.search("choices|has a reply|link", str(refusal.value))


@settings(max_examples=200)
@given(
    st.lists(st.sampled_from([0, 1, 2, 3, 4, 50, 100, 0.5, 21.4, 1500, INF]), min_size=2, max_size=25),
    st.sampled_from([0, 1, 1_750_000_000]),
    st.sampled_from([0.25, 1, 60]),
)
def test_the_plain_table_always_works(read, delays, start, step):
    delays = [*delays, 7]
    rows = (f"{start + n * step},{'timeout' if delay == INF else delay}\n" for n, delay in enumerate(delays))
    table = read(re.findall('"(.*?)"', PLAIN_TABLE)[0] + "\n" + "".join(rows))
    assert (table.delays.tolist(), table.unit) == (delays, "ms")
    assert table.seconds.tolist() == [n * step for n in range(len(delays))]


def test_a_setting_or_a_counter_is_not_offered_and_equal_delays_draw_a_warning(read):
    assert read(lines("ping,ping_interval_ms,ping_size,rtt", "{n},1000,{e},{d}")).delays.tolist() == DELAYS
    with pytest.raises(InputError, match="choices are x;"):
        read(lines("netem_delay,x", "50,{d}"))
    assert "all its delays are 50" in read(lines("netem_delay,x", "50,{d}"), column="netem_delay").notes[0]


def test_whole_numbers_without_a_name_beside_a_counter_are_doubted(read):
    assert "confirm it" in read(lines("", "{t},{d},{n}", [64, 1500, 512, 64, 900, 256])).notes[0]


LONG = [20 + n * 7 % 13 + 0.5 for n in range(90)]


def stamped(header, cells):
    return "\n".join([header, *(f"{cells(n)},{delay}" for n, delay in enumerate(LONG))]) + "\n"


@pytest.mark.parametrize(
    ("header", "unit"),
    [("t_nsec,t_sec", 10**9), ("header.stamp.nanosec,header.stamp.sec", 10**9), ("tv_usec,tv_sec", 10**6)],
)
@pytest.mark.parametrize("second", [70, 1_750_000_000])
def test_a_stamp_in_two_columns_is_one_time(read, header, unit, second):
    table = read(stamped(f"{header},rtt_ms", lambda n: f"{(n + 9) % 40 * unit // 40},{second + (n + 9) // 40}"))
    assert (table.delays.tolist(), table.notes) == (LONG, ())
    assert table.seconds == pytest.approx(np.arange(90) / 40, abs=1e-6)


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("nsec,rtt_ms", lambda n: (n + 9) % 40 * 25_000_000),
        ("nsec,rtt_ms", lambda n: 800_000_000 + n * 100_000),
        ("nsec,run_sec,rtt_ms", lambda n: f"{9_000_000 - n * 100_000},5"),
        ("time_s,rtt_ms", lambda n: n if n < 25 else n - 25),
        ("day,rtt_ms", lambda n: f"2025-06-0{9 - n // 30}"),
    ],
)
def test_a_part_of_a_timestamp_gives_neither_an_order_nor_times(read, header, cells):
    table = read(stamped(header, cells))
    assert table.delays.tolist() == LONG and table.seconds is None


@pytest.mark.parametrize("name", ["time_s", "timestamp"])
def test_a_whole_timestamp_gives_the_order_and_the_command_says_so(aoi, name):
    start = 0 if name == "time_s" else 1_750_000_000
    Path("a.csv").write_text(stamped(f"{name},rtt_ms", lambda n: start + (89 - n) // 2))
    assert "were put in that order" in aoi("trace", "a.csv", "--json")["warnings"][0]
    aoi("init", "a.csv")
    assert "were put in that order" in aoi.errors
    with pytest.warns(UserWarning, match="were put in that order"):
        assert load_scenario("scenario.toml").routes[0].data.delays.tolist() == LONG[::-1]


def test_links_in_blocks_of_rows_are_no_disorder(read):
    table = read(stamped("time_s,host,rtt_ms", lambda n: f"{n % 45},{'ab'[n // 45]}"), link="b")
    assert (table.delays.tolist(), table.seconds.tolist(), table.notes) == (LONG[45:], list(range(45)), ())


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("PINGLOSS", 0, 100),
        ("PacketLoss", "0%", "100%"),
        ("loss_pct", 12.5, "100.0"),
        ("PingLost", "no", "yes"),
        ("replies received", 4, 0),
        ("status", "ok", "timeout"),
    ],
)
@pytest.mark.parametrize("cell", ["", "-", 0, "{d}"])
def test_a_round_that_is_marked_as_lost_is_loss_among_rows_without_probes(read, name, good, bad, cell):
    rounds = [f"-8{n},{d},{good}" for n, d in enumerate(DELAYS)]
    for n in (2, 5):
        rounds[n] = f"-80,{cell},{bad}".format(d=DELAYS[n] if name != "replies received" else 0)
    table = read(f"RSRP,PINGAVG,{name}\n" + "".join(f"-91,,\n-92,,\n-93,,\n{row}\n" for row in rounds))
    assert table.delays.tolist() == [INF if n in (2, 5) else delay for n, delay in enumerate(DELAYS)]


def test_a_first_row_of_marks_is_no_header_and_a_remark_is_no_unit(read):
    assert read(lines("snr,rtt_ms,jitter\nn/a,-,-", "1{n},{d},0.{n}")).column == "rtt_ms"
    assert read(lines("n,rtt,ttl\n-,(ms),-", "{n},{d},57")).delays.tolist() == DELAYS
    assert read(lines("", "{t},ok,{d}").replace("ok", "second try", 1)).delays.tolist() == DELAYS


def test_another_links_loss_is_not_this_ones(read):
    text = lines("lte_rtt,lte_loss,wifi_rtt,wifi_loss", "{d},0,{e},0").replace(",0\n", ",100\n", 2)
    assert read(text, column="lte_rtt").delays.tolist() == DELAYS


@pytest.mark.parametrize(
    ("above", "header", "row"),
    [
        ("Route\n1,a.example,192.0.2.1\n2,,*\n3,,-\nResults", "", "2025-06-01T10:00:0{n},{e},1.{n},{d}"),
        ("1,,-\n2,,-", "", "2025-06-01T10:00:0{n},{e},{d}"),
        ("hop,name,loss\n1,,0\n2,,100", "time,other,rtt", "{n},{e},{d}"),
        ("interval,100\ncount,8", "host,rtt", "a,{d}"),
        ("2025\n3\nsamples", "", "{n},{e},{d}"),
    ],
)
def test_lines_above_a_table_are_no_probes(read, above, header, row):
    assert read(f"{above}\n{lines(header, row)}", column=row.count(",") + 1).delays.tolist() == DELAYS


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize(
    ("header", "block"),
    [
        ("snr,rtt_ms,jitter_ms", "1{n},,\n" * 6 + "9,{d},0.{n}"),
        ("time,snr,rtt_ms,note", "{t},1{n},,\n" * 6 + "{t},9,{d},ok"),
        ("rtt_ms,error,remark", "{d},,"),
    ],
)
def test_empty_last_cells_leave_the_header_as_it_is(read, delimiter, header, block):
    table = read(lines(header, block).replace(",", delimiter))
    assert (table.delays.tolist(), table.column, table.unit) == (DELAYS, "rtt_ms", "ms")
