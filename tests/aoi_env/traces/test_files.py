from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aoi_env import InputError
from aoi_env.traces.reader import read_trace
from aoi_env.traces.text import MAX_LINE

INF = float("inf")
DELAYS = [12.5, 30.25, 11.0, 1204.5, 18.75, 14.5]


def table(header, row, comma=False):
    values = [str(value).replace(".", ",") if comma else value for value in DELAYS]
    return header + "".join(row.format(n=n + 1, t=1721289815000 + 50 * n, v=v) + "\n" for n, v in enumerate(values))


TABLES = [
    table("", "{v}"),
    table("", "{v}", comma=True),
    table("Round trip (ms)\n", "{v}", comma=True),
    table("", "{v} ms"),
    table("", "{t},{v}"),
    table("", "{n} {v}", comma=True),
    table("seq,RTT\n", "{n},{v}"),
    table("seq,time\n", "{n},{v}"),
    table("time,value\n", "{n}.5,{v}"),
    table('"seq","rtt"\n', '"{n}","{v}"', comma=True),
    table("sep=;\nseq;rtt\n", "{n};{v}", comma=True),
    table("Link test, 3 May 2024\n\nseq;Delay;note\n", "{n};{v};a, b\n;;", comma=True),
    table("Samples,6\nseq,rtt\n", "{n},{v},,") + "Total,1291.5\n",
    table("seq\tlatency_ms\tjitter_ms\n", "{n}\t{v}\t3") + "7\t1",
    table("# pub_time(ms) delay(ms) cell\n", "{t}   {v} 5C42 "),
    table("date delay (ms)\n", "2024-05-03 10:00:0{n} {v}"),
    table("when;rtt\n;ms\n", "03.05.2024 10:0{n};{v}", comma=True),
    table("seq;rtt\n", "{n};{v}", comma=True).replace("1204,5", "1.204,5"),
    table("seq,rtt\n", '{n},"{v}"').replace("1204.5", "1,204.5"),
    table("note,rtt,ttl\n", '"two\n""quoted"", 7,\nlines",{v},57'),
    table("seq,note,rtt\n", '{n},"unclosed,{v}'),
    table("seq,rtt\n", "{n},{v}").replace("12.5", "１２．５"),
    table("seq,note,rtt\n", '{n},5" dish,{v}'),
    table("seq,rtt,ttl\n0,#DIV/0!,57\n", "{n},{v},57"),
    table("seq,host,rtt,ttl\n", "{n},a,{v},57").replace("3,a", "2,99.5,57\n3,a"),
    table("\x1b[1mrtt\x1b[0m\n", "\x1b[32m{v}\x1b[0m"),
]


@pytest.mark.parametrize("text", TABLES)
def test_a_table_reads_as_the_clean_file_does(read, text):
    assert read(text).delays.tolist() == DELAYS


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        ("utf-8-sig", "Délai"),
        ("utf-16", "Délai"),
        ("utf-16-be", "Délai"),
        ("cp1252", "Verzögerung"),
        ("cp1251", "Задержка пакета"),
    ],
)
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_encodings_and_line_ends_change_nothing(read, encoding, name, newline):
    found = read(table(f"n;{name};x\n", "{n};{v};1").replace("\n", newline), encoding, column=name.upper())
    assert (found.delays.tolist(), found.column) == (DELAYS, name)


def test_a_workbook_reads_as_the_clean_file_does(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("Data")
    for row in [
        ["Link test"],
        [],
        ["Sent", "RTT (ms)"],
        *([datetime(2024, 5, 3) + timedelta(seconds=2 * n), v] for n, v in enumerate(DELAYS)),
    ]:
        sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    found = read_trace(tmp_path / "a.xlsx")
    assert (found.delays.tolist(), found.unit, found.seconds[1]) == (DELAYS, "ms", 2)
    book.copy_worksheet(sheet)
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match="choices are Data!RTT"):
        read_trace(tmp_path / "a.xlsx")
    assert read_trace(tmp_path / "a.xlsx", column="data!rtt").delays.tolist() == DELAYS


def test_marks_for_no_reply_are_counted_as_loss(read):
    found = read("seq,rtt\n1,5\n2,-1\n3,-3\n4,timeout\n5,\n6,NaN\n7,7\n8,-1\n")
    assert found.delays.tolist() == [5, INF, INF, INF, INF, INF, 7, INF]
    codes = {"negative: a mark, or clocks out of step": 3}
    assert found.account.of("lost") == codes | {"timeout": 1, "empty cell": 1, "NaN": 1}


def test_units_in_cells_are_converted(read):
    assert read("12 ms\n1.5 s\n800 us\n").delays.tolist() == [12, 1500, 0.8]


@pytest.mark.parametrize(
    ("text", "keywords", "message"),
    [
        ("t,rtt_a,rtt_b\n1,5,6\n2,4,9\n3,8,2\n", {}, "choices are rtt_a, rtt_b"),
        ("5,6.5\n4,9.5\n8,2.5\n", {}, "choices are 1, 2"),
        (table("", "{t}"), {}, "only timestamps"),
        (table("sent(ms),rtt\n", "{t},{v}"), {"column": "sent(ms)"}, "timestamps, not delays"),
        (table("n,rtt\n", "{n},{v}"), {"column": "rt"}, "Did you mean rtt"),
        ("n\trtt\n1\t43\n2\t8,182\n3\t27\n", {}, "may be 8182"),
        ("size,rtt\n5,timeout\n3,timeout\n9,timeout\n", {}, "none of its 3 probes"),
        ("", {}, "empty"),
        ("just words\n", {}, "no numbers"),
        (b"\x89PNG" + bytes(range(256)), {}, "binary"),
        (b"PK\x03\x04 cut off", {}, "cut off"),
    ],
)
def test_an_ambiguous_or_bad_file_is_refused_with_the_cure(read, text, keywords, message):
    with pytest.raises(InputError, match=f"t.txt: .*{message}"):
        read(text, **keywords)


def test_files_past_the_limits_are_refused(read):
    with pytest.raises(InputError, match="line 2 is longer"):
        read("1\n" + "1," * MAX_LINE)
    with pytest.raises(InputError, match="more than 20,000,000 lines"):
        read(b"1\n" * 20_000_001)
    with pytest.raises(InputError, match="more than 20,000,000 probes"):
        read("PING a (b) 56 bytes\n" + reply(1, 5) + "99999999999 packets transmitted\n")


def reply(sequence, time, tail=""):
    return f"64 bytes from 192.0.2.1: icmp_seq={sequence} ttl=59 time={time} ms{tail}\n"


def test_linux_ping_with_gaps_duplicates_late_replies_and_a_cut_last_line(read):
    lines = ["PING example.org (192.0.2.1) 56(84) bytes of data.\n", reply(2, 20.5), "no answer yet for icmp_seq=3\n"]
    lines += [
        reply(4, 22),
        reply(3, 1500),
        reply(4, 30, " (DUP!)"),
        "From 192.0.2.9 icmp_seq=5 Destination Host Unreachable\n",
    ]
    found = read("".join([*lines, reply(7, 19.1), reply(8, 27.5)[:-6]]))
    assert found.delays.tolist() == [INF, 20.5, 1500, 22, INF, INF, 19.1]
    assert found.skipped == {"duplicate reply": 1, "reply cut short": 1, "notice of a counted probe": 1}


def test_ping_timestamps_give_sending_times_and_the_sequence_may_wrap(read):
    found = read(
        "".join(
            f"[{1700000000 + n + t / 1e3:.3f}] " + reply((65535 + n) % 65536, t)
            for n, t in [(0, 10), (1, 300), (3, 20)]
        )
    )
    assert found.delays.tolist() == [10, 300, INF, 20]
    assert found.seconds == pytest.approx([0, 1, 2, 3], abs=1e-5)


def test_macos_ping_counts_from_0_and_its_summary_tells_of_trailing_loss(read):
    once = "PING a (192.0.2.1): 56 data bytes\n" + reply(0, 8.123) + "Request timeout for icmp_seq 1\n" + reply(2, 9.5)
    once += "\n--- a ping statistics ---\n4 packets transmitted, 2 packets received\n"
    once += "round-trip min/avg/max = 8.1/8.8/9.5 ms\n"
    assert read(once * 2).delays.tolist() == [8.123, INF, 9.5, INF] * 2


@pytest.mark.parametrize(
    ("encoding", "start", "answer", "timeout", "unreachable"),
    [
        (
            "utf-16",
            "Pinging a with 32 bytes of data:",
            "Reply from 192.0.2.1: bytes=32 time{}ms TTL=57",
            "Request timed out.",
            "Reply from 192.0.2.9: Destination host unreachable.",
        ),
        (
            "cp850",
            "Ping wird ausgeführt für a:",
            "Antwort von 192.0.2.1: Bytes=32 Zeit{}ms TTL=57",
            "Zeitüberschreitung der Anforderung.",
            "Antwort von 192.0.2.9: Zielhost nicht erreichbar.",
        ),
    ],
)
def test_windows_ping_in_any_language(read, encoding, start, answer, timeout, unreachable):
    lines = [
        "",
        start,
        answer.format("=14"),
        timeout,
        answer.format("<1"),
        unreachable,
        "",
        "Statistics for 192.0.2.1:",
    ]
    lines += [
        "    Packets: Sent = 4, Received = 3, Lost = 1 (25% loss),",
        "    Minimum = 0ms, Maximum = 14ms, Average = 7ms",
    ]
    assert read("\r\n".join(lines), encoding).delays.tolist() == [14, INF, 0.5, INF]


@pytest.mark.parametrize(
    ("name", "samples", "lost", "figures", "correlation"),
    [
        ("cicv5g_urban_n78.txt", 3196, 0, (12, 16, 265), 0.62),
        ("cicv5g_rural_n8.txt", 1219, 0, (14, 41, 8182), 0.99),
        ("ripe_atlas_11323.csv", 7905, 96, (157.66, 162.3, 207.78), None),
        ("linux_ping6_with_loss.txt", 19, 1, (28.1, 34.9, 39.8), None),
    ],
)
def test_the_public_traces_read_as_published(shared_traces, name, samples, lost, figures, correlation):
    found = read_trace(shared_traces / name)
    assert (len(found.delivered), found.lost) == (samples, lost)
    assert np.quantile(found.delivered, [0, 0.5, 1]) == pytest.approx(figures, rel=3e-4)
    assert correlation in (None, round(found.correlation, 2))


FRAGMENTS = [
    *'\n\n\n,;\t "#-.:0159e',
    "rtt",
    "ms",
    "time=",
    "icmp_seq=",
    "1e999",
    "1721289815000",
    "2024-05-03",
    "nan",
    "\0",
    "é",
]


@settings(max_examples=600)
@given(
    st.sampled_from([*TABLES, "", reply(1, 5) * 2]),
    st.integers(0, 120),
    st.lists(st.sampled_from(FRAGMENTS), max_size=20),
)
def test_any_text_gives_sound_delays_or_an_input_error(read, text, place, junk):
    try:
        found = read(text[:place] + "".join(junk) + text[place:])
    except InputError as error:
        assert "t.txt" in str(error)
    else:
        assert len(found.delivered) and (found.delays >= 0).all()
        assert found.seconds is None or (
            len(found.seconds) == len(found.delays) and (np.diff(found.seconds) >= 0).all()
        )
