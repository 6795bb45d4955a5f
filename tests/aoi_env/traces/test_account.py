"""Every line of a file is a delay, a loss or skipped; and what rests on weak evidence is said, and can be settled."""

import io
import json
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aoi_env import InputError, load_scenario

INF = np.inf
DELAYS = [33.5, 31.25, 47.0, 30.5, 36.75, 32.0, 41.5, 34.25, 38.0, 30.75, 35.5, 39.25]


def table(header, row, others=None):
    """In a row, d is the delay, n the number and t a time. `others` are the rows that differ, by number."""
    rows = ((others or {}).get(n, row).format(d=d, n=n, t=f"2031-03-04T10:00:{n:02}") for n, d in enumerate(DELAYS))
    return "\n".join([*[header] * bool(header), *rows]) + "\n"


def accounted(found):
    """The delays, the losses that have a line, and the skipped lines. The first two must be those of the result."""
    account = found.account
    assert (account.of("delay").total(), account.of("lost").total()) == (len(found.delivered), found.lost)
    listed = sum(count for why, count in account.counts.items() if why.fate != "delay" and why in account.examples)
    return len(found.delivered) + listed


REPLY = "64 bytes from 192.0.2.1: icmp_seq={n} ttl=57 time={d} ms"
ANYWHERE = ["", "# a remark", "Cannot reach the server", "Neustart um 12 Uhr"]
# The heading, the usual line, and other lines that such a file has.
FORMATS = {
    "one column": ("rtt", "{d}", ["-1", "timeout", "nan", "0", "-7", "#DIV/0!"]),
    "table": (
        "A title\ntime,host,rtt,status",
        "{t},a,{d},ok",
        [
            "{t},b,,",
            "{t},a,0,failed",
            "{t},a,{d},timeout",
            "{t},a",
            '{t},a,{d},"two\nlines"',
            "Total,,5,",
            "{t},a,9,ok,x",
        ],
    ),
    "numbered table": ("seq rtt", "{n} {d}", ["{n} -", "{n} lost", "{n}", "{n} 0 timed out", "-------"]),
    "two series": ("time;lte_rtt;note;wifi_rtt", "{t};{d};;9", ["{t};;;8", "{t};;;", "{t};{d};error;7"]),
    "ping": (
        "PING a (192.0.2.1) 56(84) bytes of data.",
        REPLY,
        [
            "no answer yet for icmp_seq={n}",
            "no answer yet for icmp_seq={n}\n" + REPLY,
            "no answer yet for icmp_seq={n}\nFrom 192.0.2.9 icmp_seq={n} Destination Host Unreachable",
            f"{REPLY}\n{REPLY} (DUP!)",
            "ping: sendto: No route to host\nRequest timeout for icmp_seq {n}",
            "64 bytes from 192.0.2.1: icmp_seq={n} ttl=5",
            "--- a ping statistics ---\n{n} packets transmitted, 2 received\nrtt min/avg/max = 1/2/3 ms",
        ],
    ),
    "Windows ping": (
        "Pinging 192.0.2.1 with 32 bytes of data:",
        "Reply from 192.0.2.1: bytes=32 time={d}ms TTL=57",
        ["Request timed out.", "Reply from 192.0.2.9: Destination host unreachable.", "rtt=0ms status=failed"],
    ),
    "fping": (
        "# fping -l",
        "a.example : [{n}], 64 bytes, {d} ms (5 avg, 0% loss)",
        [
            "a.example : [{n}], timed out (NaN avg, 9% loss)",
            "a.example : duplicate for [0], 64 bytes, 9 ms",
            " 1 alive",
        ],
    ),
}


@settings(max_examples=100)
@given(st.data(), st.sampled_from(list(FORMATS)), st.sampled_from([None, "lost", "not-lost"]))
def test_delays_losses_and_skipped_lines_account_for_every_line(read, data, name, unclear):
    header, row, kinds = FORMATS[name]
    kinds = [kind for kind in kinds + ANYWHERE if (kind, unclear) != ("-7", "not-lost")]
    others = data.draw(st.dictionaries(st.integers(0, len(DELAYS) - 1), st.sampled_from(kinds), max_size=4))
    text = table(header, row, others)
    try:
        found = read(text, unclear=unclear, column="lte_rtt" if name == "two series" else None)
    except InputError:
        assert len(others) > 1  # Several odd lines may leave so short a table in doubt.
        return
    assert accounted(found) == len(lines := text.splitlines())
    for why, number in found.account.first_lines.items():
        assert found.account.examples[why] == f"line {number}: {lines[number - 1].strip()}"
    assert not (unclear and "--unclear" in " ".join(found.notes))


def test_the_other_formats_account_for_every_row_or_entry(read):
    book, sheet, array = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    for row in [["A title"], ["n", "rtt"], [1, 5.5], [2, "timeout"], [], ["Cannot connect"], [3, 4.5], [4, 9.5]]:
        book.active.append(row)
    book.save(sheet)
    np.save(array, [5.5, np.nan, -1, 4.5, np.inf])
    trips = [{"lost": fate, "delay": {"receive": 8e6}} for fate in ("false", "true_up", "true_down", "true", "false")]
    probes = [{"rtt": 5}, {"x": "*"}, {"rtt": 6, "dup": 1}, {"late": 2}, {"error": "no route"}, {"rtt": 7}]
    assert accounted(read(sheet.getvalue())) == 8
    assert accounted(read(array.getvalue())) == 5
    assert accounted(read(json.dumps({"round_trips": trips}), column="receive")) == 5
    assert accounted(read(json.dumps({"prb_id": 7, "timestamp": 1, "result": probes}))) == 6
    assert accounted(read("a.example : 5.5 - 7.5 -\n")) == 4
    assert read("delay,count\n1,2\n2,9\n\n3,x\n4,1\n# end\n").account.counts.total() == 7


def test_the_shared_samples_of_unreported_rows(aoi, shared_traces):
    folder = shared_traces / "unreported"
    refusals = {
        "clock_offset.csv": "out of step",
        "only_failures.csv": "none of its 8 probes",
        "short_header.csv": "fewer names than it has columns (4 for 5)",
        "stamped_json.log": "no delay has its own cell",
    }
    for name, expected in json.loads((folder / "expected.json").read_text()).items():
        if name in refusals:
            assert refusals[name] in aoi("trace", folder / name, code=2)
            continue
        flags = [f"--{key}={value}" for key, value in expected.get("read_with", {}).items()]
        printed = aoi("trace", folder / name, *flags, "--json")
        values = {key: value for key, value in expected.items() if key in printed}
        assert len(values) >= 5 and {key: printed[key] for key in values} == pytest.approx(values), name


def test_the_summary_counts_each_link_and_shows_examples_as_plain_text(aoi):
    Path("a.csv").write_text(table("host,rtt", "a,{d}", {2: "b,-1", 3: "b,9", 5: "[red]Error\x07\x1b]0;x"}))
    rows = [line.split() for line in aoi("trace", "a.csv").splitlines()]
    assert [row[:3] for row in rows[3:6]] == [["a", "9", "0"], ["b", "1", "1"], ["(none)", "0", "1"]]
    assert ["lost:", "error", "message", "1", "line", "7:", r"[red]Error\x07\x1b]0;x"] in rows
    assert r"[red]Error\x07" in aoi.errors and "\x1b" not in aoi.errors
    assert sum(each["count"] for each in aoi("trace", "a.csv", "--link", "b", "--json")["lines"]) == 13


@pytest.mark.parametrize(
    ("header", "row", "odd", "lost", "kept"),
    [
        ("time,ping", "{t},{d}", "ERROR: Unable to connect to servers to test latency.", 2, 10),
        ("time,ping,up", "{t},{d},1.{n}", "Sorry, could not reach the server, giving up", 2, 10),
        ("time,ping,up", "{t},{d},1.{n}", "{t},Connection refused", 2, 10),
        ("", "{t} x {d}", "Cannot connect 443 times", 2, 10),
        ("", "{d}", "ping: connect: Network is unreachable", 2, 10),
        ("time;ping", "{t};{d}", "{t};", 2, 10),
        ("time;ping", "{t};{d}", "{t};#WERT!", 0, 10),
        ("time,rtt,mode", "{t},{d},normal", "{t},{d},failure", 0, 12),
        ("", "{t},{d},fine", "{t},{d},timed out", 2, 12),
    ],
)
def test_weak_evidence_draws_a_warning_whose_flag_settles_it(read, header, row, odd, lost, kept):
    text = table(header, row, {0: odd, 7: odd})
    assert read(text).lost == lost and "--unclear" in read(text).notes[0]
    as_lost, as_not = read(text, unclear="lost"), read(text, unclear="not-lost")
    assert (as_lost.lost, len(as_lost.delivered), as_not.lost, len(as_not.delivered)) == (2, 10, 0, kept)
    assert as_lost.notes == as_not.notes == ()


def test_init_stores_the_answer(aoi):
    Path("a.csv").write_text(table("time,rtt_ms", "{t},{d}", {4: "Keine Verbindung"}))
    aoi("init", "a.csv", "--unclear", "lost")
    scenario = load_scenario("scenario.toml")
    assert scenario.routes[0].data.lost == 1 and scenario.to_dict()["format_version"] == 5
    assert load_scenario(scenario.to_dict()) == scenario
    assert "'lost' or 'not-lost'" in aoi("trace", "a.csv", "--unclear", "skip", code=2)


@pytest.mark.parametrize(
    ("row", "dead", "name"),
    [
        ("{t};router;{d}", "{t};nas;timeout", "nas"),
        ("router,{d}", "nas,", "nas"),
        ("{t} a.example.de {d}", "{t} b.example.de unreachable", "b.example.de"),
        ("{t}\t2001:db8::1\tUP\t{d}", "{t}\t2001:db8::7\tDOWN\t0", "2001:db8::7"),
        ("{t},192.0.2.1,OK,{d}", "{t},192.0.2.7,FAILED,-1", "192.0.2.7"),
    ],
)
def test_a_host_that_never_answers_is_a_link_without_a_header(read, row, dead, name):
    found = read(table("", row, dict.fromkeys([2, 5, 6], dead)))
    assert found.links.names[1:] == [name] and (found.only(name).lost, found.only(found.links.names[0]).lost) == (3, 0)


@pytest.mark.parametrize(("good", "bad"), [("OK", "KO"), ("Online", "Down"), ("", "Zeitlimit"), ("fine", "TimedOut")])
def test_a_status_is_no_link(read, good, bad):
    found = read(table("", f"{{t}},{good},{{d}}", dict.fromkeys([2, 5, 6], f"{{t}},{bad},-1")))
    assert (found.links, found.lost, found.notes) == (None, 3, ())


def test_hosts_are_links_after_one_round_and_do_not_rename_those_of_a_named_column(read):
    assert len(read(table("", "{t},192.0.2.{n},{d}")).links.names) == 12
    assert read(table("", "frame{n}.jpg,{d}")).links is None
    others = dict.fromkeys([3, 4], "b,192.0.2.9,{d}")
    assert read(table("operator,gateway,rtt", "a,192.0.2.{n},{d}", others)).links.names == ["a", "b"]


@pytest.mark.parametrize(
    ("header", "row", "odd"),
    [
        ("time,rtt,info", "{t},{d},", "{t},0,Destination Host Unreachable"),
        ("", "{t} {d} ms", "{t} 0 ms Request timed out"),
        ("time,rtt", "{t},{d}", "{t},0,timeout"),
        ("", "{t} seq={n} rtt={d}ms status=ok", "{t} seq={n} rtt=0ms status=failed"),
        ("time,rtt,status", "{t},{d},NOERROR", "{t},0,SERVFAIL"),
    ],
)
def test_a_word_of_failure_beside_0_is_no_instant_delivery(read, header, row, odd):
    assert read(table(header, row, {3: odd})).delays.tolist() == [*DELAYS[:3], INF, *DELAYS[4:]]


def test_one_negative_number_is_a_mark_and_many_are_clocks(read):
    def negative(*numbers):
        return table("owd", "{d}", dict(enumerate(map(str, numbers), 2)))

    assert (read(negative(-999, -999)).lost, read(negative(-999, -999)).notes) == (2, ())
    assert "clocks out of step" in read(negative(-0.3, -2)).notes[0]
    for text, unclear in ((negative(-1, -12, -3, -7), None), (negative(-0.3), "not-lost")):
        with pytest.raises(InputError, match="clocks seem to be out of step"):
            read(text, unclear=unclear)
    assert read(negative(-1, -12, -3, -7), unclear="lost").lost == 4


@pytest.mark.parametrize(
    ("header", "row", "words"),
    [
        ("time,rtt_ms,size", "{n},19300000{n:02},{d},64", "3 for 4"),
        ("a,b", "{n},{d},1{d},64", "2 for 4"),
        (
            "t_send,t_mid_recv,t_recv,proc_ms",
            "1930000000.{n:02},1930000001.{n:02},1930000002.{n:02},{d}",
            "are proc_ms, t_recv - t_send,",
        ),
        ("rtt_min,lat_hop_ms,lat_total_ms", "{d},1{d},2{d}", "are lat_total_ms, lat_hop_ms, rtt_min;"),
        ("tx_sec,tx_nsec,rx_sec,rx_nsec", "5{n:02},{d:.0f}000,5{n:02},{d:.0f}900", "not clear that any column"),
        ("", "{t} rtt:{d}", "no delay has its own cell in 'rtt:33.5'"),
    ],
)
def test_a_refusal_is_true_of_the_file_and_offers_the_likeliest_first(read, header, row, words):
    with pytest.raises(InputError, match=words):
        read(table(header, row))


def test_a_duration_is_not_subtracted_from_and_a_short_header_is_doubted(read):
    assert read(table("send_time,response_time_ms", "1930000000.{n:02},{d}")).delays.tolist() == DELAYS
    assert "fewer names" in read(table("time,rtt_ms", "{n},{d},1{d}")).notes[0]


@pytest.mark.parametrize(
    ("text", "last"),
    [
        ('n,rtt\n1,987\n2,"2,350"\n3,850\n4,"1,234"\n', 1234),
        ('t,rtt\n0.5,"3,987"\n1.0,"1,234"\n', 1234),
        ("n\trtt\n1\t1,234,111\n2\t1,234\n", 1234),
        ("rtt\n3,987.5\n2,351.1\n987.2\n1,234.0\n", 1234),
        ("n;rtt\n1;987\n2;2.350\n3;850\n4;1.234\n", 1234),
        ("n\trtt\n" + "1\t2,351\n1\t3,417\n" * 600 + "1\t9,000.5\n1\t1,234\n", 1234),
        ("n\trtt\n" + "1\t2,351\n1\t3,417\n" * 600 + "1\t9,5\n1\t1,234\n", 1.234),
        ("n;rtt\n1;3,987\n2;1,234\n", 1.234),
        ("2.345\n3\n1.234\n", 1.234),
        ('n,rtt,size\n1,21,"1,401"\n2,25,"1,402"\n3,22,"1,401"\n', 22),
    ],
    ids=range(10),
)
def test_thousands_are_read_where_only_one_reading_fits_the_whole_column(read, text, last):
    assert read(text).delays[-1] == last


@pytest.mark.parametrize(
    ("text", "decimal"),
    [
        ('n,rtt\n1,"3,987"\n2,"1,234"\n', "."),
        ("rtt\n3,987\n2,351\n1,234\n", "."),
        ("n\trtt\n1\t987\n2\t2.351\n3\t1.234\n", ","),
        ("n;rtt\n" + "1;987\n1;850\n" * 600 + "1;1.234\n", ","),
        ('send_ms,recv_ms\n"1,000","1,021"\n"2,000","2,025"\n"3,000","4,234"\n', "."),
    ],
    ids=range(5),
)
def test_where_both_readings_fit_the_reader_asks(read, text, decimal):
    with pytest.raises(InputError, match="--decimal"):
        read(text)
    assert read(text, decimal=decimal).delays[-1] == 1234


def test_points_between_semicolons_and_thousands_without_quotes_are_doubted(read):
    assert "--decimal ," in read("n;rtt\n1;3.987\n2;1.234\n").notes[0]
    assert "line 5: 3,1,234" in read(table("n,rtt", "{n},{d:.0f}", {3: "3,1,234"})).notes[0]


def test_columns_are_links_if_each_times_out_in_rows_of_its_own(aoi):
    apart = {2: "timeout,{d}", 5: "{d},timeout"}
    for header, others, code in [
        ("acme_rtt_ms,zenith_rtt_ms", {2: "timeout,timeout"}, 2),
        ("uplink_delay_ms,downlink_delay_ms", apart, 2),
        ("acme_rtt_ms,zenith_rtt_ms", apart, 0),
    ]:
        Path("a.csv").write_text(table(header, "{d},1{d}", others))
        aoi("init", "a.csv", "--overwrite", code=code)
    assert load_scenario("scenario.toml").route_count == 2


def test_empty_lines_between_the_rows_do_not_change_what_a_blank_delay_means(read):
    rows = ["time_s,rtt_ms", *(f"{n},{'' if n in (4, 11) else 20 + n * 7 % 5}" for n in range(20))]
    assert [read(gap.join(rows)).lost for gap in ("\n", "\n\n")] == [2, 2]
