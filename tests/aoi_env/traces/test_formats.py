"""Each kind of file that people have, in more than one spelling. tests/data/traces holds synthetic samples."""

import gzip
import io
import json
from pathlib import Path

import numpy as np
import pytest

from aoi_env import InputError, load_scenario
from aoi_env.traces.reader import read_trace

SAMPLES = Path(__file__).parents[2] / "data" / "traces"
EXPECTED = json.loads((SAMPLES / "expected.json").read_text())
PAGES = {"windows_ja.txt": "cp932", "windows_es_all_lost.txt": "cp850", "gbk_header.csv": "gbk"}
TEXTS = [name for name in EXPECTED if Path(name).suffix in (".txt", ".csv", ".json")]
INF = np.inf


def rows(header, *columns):
    return "\n".join([header] * bool(header) + [",".join(map(str, row)) for row in zip(*columns, strict=True)]) + "\n"


@pytest.mark.parametrize(("name", "expected"), EXPECTED.items())
def test_a_sample_gives_its_values_or_its_message(aoi, name, expected):
    if "message_names" in expected:
        is_read = name in ("histogram.csv", "mixed_links.csv")
        aoi("trace", SAMPLES / name, code=0 if is_read else 2)
        assert expected["message_names"] in aoi.errors.replace(str(SAMPLES / name), "")
        return
    found = aoi("trace", SAMPLES / name, "--json")
    values = {key: value for key, value in expected.items() if key in found}
    assert {key: found[key] for key in values} == pytest.approx(values) and len(values) >= 5
    assert len(found["warnings"]) == (1 if found["loss"] > 0.5 else 0)
    if "replay_interval_ms" in expected:
        assert 1e3 * np.diff(read_trace(SAMPLES / name).seconds) == pytest.approx(expected["replay_interval_ms"])


@pytest.mark.parametrize("name", TEXTS)
def test_encodings_line_ends_separators_and_gzip_change_nothing(read, name):
    def outcome(content):
        try:
            found = read(content)
        except InputError as error:
            return str(error)
        return found, found.links and found.links.names

    text = (SAMPLES / name).read_text(PAGES.get(name, "utf-8"))
    others = [
        text.encode("utf-8-sig"),
        text.replace("\n", "\r\n").encode("utf-16"),
        text.replace("\n", "\r"),
        gzip.compress(text.encode()),
    ]
    if name.endswith(".csv"):
        cells = text.replace("\t", ",")
        others += [cells.replace(",", "\t"), cells.replace(",", "|"), cells.replace(",", ";").replace(".", ",")]
    assert [outcome(each) for each in others] == [outcome((SAMPLES / name).read_bytes())] * len(others)


DELAYS = [40, 90, 41, 92, 43, 91, 40, 95]


@pytest.mark.parametrize(
    ("header", "labels", "told_by"),
    [
        ("rtt,Carrier", "abababab", "column Carrier"),
        ("rtt,prb_id", [7, 9] * 4, "column prb_id"),
        ("rtt,dst", ["192.0.2.1"] * 5 + ["192.0.2.2"] * 3, "column dst"),
        ("rtt,whatever", "abababab", "column whatever"),
        ("", "abababab", "column 2"),
        ("rtt,operator", "aaaaAaaa", None),
        ("rtt,cellid", "aaaabbbb", None),
        ("rtt,note", "abababab", None),
        ("rtt,ttl", [57, 58] * 4, None),
    ],
)
def test_links_are_told_apart(read, header, labels, told_by):
    found = read(rows(header, DELAYS, labels))
    assert (found.links and found.links.told_by) == told_by and found.delays.tolist() == DELAYS
    if told_by:
        assert read(rows(header, DELAYS, labels), link=labels[-1]).delays.tolist() == [
            d for d, each in zip(DELAYS, labels, strict=True) if each == labels[-1]
        ]


def test_a_link_that_starts_late_in_a_long_file_is_found(read):
    assert read(rows("rtt,target", [5, 7, 6] * 1000, "a" * 2000 + "b" * 1000)).links.names == ["a", "b"]


def test_init_makes_a_route_of_each_link_and_a_pooled_scenario_opens_with_a_warning(aoi):
    assert list(aoi("trace", SAMPLES / "mixed_links.csv", "--plot", "links.png", "--json")["links"]) == [
        "leo",
        "lte",
        "dsl",
    ]
    aoi("init", SAMPLES / "mixed_links.csv", SAMPLES / "histogram.csv", "--unit", "ms")
    scenario = load_scenario("scenario.toml")
    assert [round(route.data.quantiles([0.5])[0]) for route in scenario.routes] == [43, 90, 19, 5]
    assert load_scenario(scenario.to_dict()) == scenario and scenario.to_dict()["format_version"] == 3
    assert "no order to replay" in aoi("compare", "scenario.toml", "--replay", code=2)
    with pytest.warns(UserWarning, match="column operator names 3 links"):
        load_scenario(
            {
                "sampling_cost": 1,
                "transmission_cost": 1,
                "routes": [{"law": "trace", "file": SAMPLES / "mixed_links.csv"}],
            }
        )


def test_init_writes_the_interval_that_replay_needs_or_its_hint(aoi):
    Path("a.csv").write_text(
        rows("timestamp,value", 1730000000 + 2 * np.arange(99), 9 + np.sin(np.arange(99) / 5).round(2))
    )
    aoi("init", "a.csv", "--out", "hint.toml")
    assert "first give each route its interval" in aoi.errors and "\n# interval = " in Path("hint.toml").read_text()
    aoi("init", "a.csv", "--unit", "ms")
    assert load_scenario("scenario.toml").routes[0].interval == 2000 and "interval" not in aoi.errors


EDGES, COUNTS = np.arange(10, 17), np.array([1, 9, 30, 40, 15, 5, 0])
SHARES = np.append(0, np.cumsum(COUNTS)[:-1]) / 100


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (rows("", EDGES, COUNTS / 100), "histogram"),
        (rows("latency_ms,count", EDGES, COUNTS), "histogram"),
        (rows("Count,Delay", COUNTS, EDGES), "histogram"),
        (rows("bin_start,bin_end,frequency", EDGES, EDGES + 1, COUNTS), "histogram"),
        (rows("bin_center,density", EDGES[:-1] + 0.5, COUNTS[:-1] / 100), "histogram"),
        (rows("le,count", EDGES + 1, COUNTS), "histogram"),
        (rows("rtt,count,probability,cdf", EDGES, COUNTS, COUNTS / 100, np.cumsum(COUNTS) / 100), "histogram"),
        (rows("", EDGES, SHARES), "cdf"),
        (rows("", SHARES, EDGES), "cdf"),
        (rows("delay,CDF (%)", EDGES, 100 * SHARES), "cdf"),
        (rows("delay,ccdf", EDGES, (1 - SHARES).round(2)), "cdf"),
        (rows("percentile,rtt", 100 * SHARES, EDGES), "cdf"),
    ],
)
def test_a_histogram_or_a_cdf_is_read_as_its_law(read, tmp_path, scenario_of, content, kind):
    assert f"read as a {kind}" in read(content).notes[-1] and read(content).quantiles([0, 0.5, 1]) == pytest.approx(
        [10, 13.25, 16]
    )
    law = scenario_of({"law": "trace", "file": tmp_path / "t.txt", "kind": kind}).routes[0]
    assert law.survival(EDGES + 0.0) == pytest.approx(1 - SHARES, abs=1e-9)


def test_where_the_kind_is_unclear_the_option_settles_it(read):
    content = rows("", EDGES, 7 * COUNTS)
    with pytest.raises(InputError, match=r"not clear.*histogram.*--kind"):
        read(content)
    assert read(content, kind="histogram").quantiles([0.5]) == pytest.approx([13.25])
    assert read(content, kind="samples").delays.tolist() == (7 * COUNTS).tolist()


@pytest.mark.parametrize("header", ["", "seq,rtt", "count,rtt", "t,value"])
@pytest.mark.parametrize("seed", range(5))
def test_a_series_of_delays_is_not_taken_for_a_law(read, header, seed):
    delays = (20 + np.random.default_rng(seed).lognormal(1, 1.5, 10 * 3**seed)).round(seed % 3)
    assert read(rows(header, range(len(delays)), delays)).delays.tolist() == delays.tolist()


@pytest.mark.parametrize(
    ("name", "good", "bad", "value"),
    [
        ("lost", 0, 1, 0),
        ("success", "True", "False", 0),
        ("status", "ok", "timeout", 1000),
        ("status", 200, 504, 0),
        ("loss", 0, 100, 0),
        ("x", 4, -1, 0),
        ("x", 4, "(1)", 0),
        ("dropped", "no", "yes", 9999),
    ],
)
def test_loss_that_another_column_marks_is_loss(read, name, good, bad, value):
    found = read(rows(f"rtt,{name}", [21, value, 25, 22, value, 20], [good, bad, good, good, bad, good]))
    assert found.delays.tolist() == [21, INF, 25, 22, INF, 20] and found.links is None and not found.notes


def test_zeros_without_a_mark_draw_a_warning_if_they_stand_apart(read):
    content = rows("rtt,rssi", [21, 0, 25, 22, 0, 20], [-70, -71, -70, -75, -72, -70])
    assert "--lost 0" in read(content).notes[0] and read(content, lost=0).delays.tolist() == [21, INF, 25, 22, INF, 20]
    assert not read("0\n1\n2\n0\n1\n").notes
    assert read(rows("rtt,lost", [21, 23, 25, 22], [0, 0, 1, 1])).lost == 0  # A running count.


@pytest.mark.parametrize(
    ("header", "sent", "received"),
    [
        ("tx_ns,rx_ns", "173000000{}000000001", "173000000{}012345679"),
        ("SendTime,ReceiveTime", "173000000{}.000000001", "173000000{}.012345679"),
        ("sent_at,received_at", "2025-03-04T10:00:0{}.000000001Z", "2025-03-04T11:00:0{}.012345679+01:00"),
        ("t_send (us),t_recv (us)", "{}000000.001", "{}012345.679"),
        ("", "173000000{}000000001", "173000000{}012345679"),
    ],
)
def test_send_and_receive_times_are_subtracted_exactly(read, header, sent, received):
    content = rows(header, map(sent.format, range(1, 7)), ["" if n == 3 else received.format(n) for n in range(1, 7)])
    for found in (read(content), read(content, column=read(content).column)):
        assert (found.delays.tolist(), found.unit) == ([12.345678] * 2 + [INF] + [12.345678] * 3, "ms")
        assert found.seconds == pytest.approx(range(6), abs=1e-5)


def reply(number, prefix=""):
    return f"{prefix}64 bytes from 192.0.2.1: icmp_seq={number % 65536} ttl=59 time=20.5 ms\n"


@pytest.mark.parametrize("outage", [40_000, 65_536, 200_000])
def test_timestamps_tell_the_length_of_an_outage(read, outage):
    numbers = [*range(60_000, 60_020), *range(60_020 + outage, 60_025 + outage)]
    assert read("".join(reply(n, f"[{1730000000 + n}.25] ") for n in numbers)).lost == outage


def test_a_restart_is_no_outage_and_a_summary_that_disagrees_is_shown(read):
    assert read("".join(map(reply, [*range(1, 3000), 1, 2, 3]))).delays.tolist() == [20.5] * 3002
    found = read("PING a (b) 56 bytes\n" + reply(1) + reply(2) + "9 packets transmitted, 9 received\n")
    assert "counts 9 replies" in found.notes[0] and found.lost == 0
    assert read("".join(f"PING {host} (b) 56 bytes\n" + reply(1) for host in "aba")).links.names == ["a", "b"]


@pytest.mark.parametrize(
    "prefix",
    [
        "2025-03-04T{}+01:00 ",
        "[2025/03/04 {}.250] ",
        "Tue Mar  4 {} CET 2025: ",
        "Mar 04 {} ",
        "04.03.2025 {} - ",
        "{} ",
    ],
)
def test_a_date_before_each_line_gives_the_times(read, prefix):
    found = read("".join(reply(n + 1, prefix.format(f"10:0{n}:30")) for n in range(4)))
    assert found.seconds == pytest.approx([0, 60, 120, 180]) and found.delays.tolist() == [20.5] * 4


@pytest.mark.parametrize(
    ("page", "answer", "silence"),
    [
        ("gbk", "来自 192.0.2.1 的回复: 字节=32 时间{}ms TTL=57", "请求超时。"),
        ("cp949", "192.0.2.1의 응답: 바이트=32 시간{}ms TTL=57", "요청 시간이 만료되었습니다."),
        ("cp866", "Ответ от 192.0.2.1: число байт=32 время{}мс TTL=57", "Превышен интервал ожидания для запроса."),
        ("cp850", "Réponse de 2001:db8::1 : temps{} ms", "Délai d'attente de la demande dépassé."),
        ("cp932", "2001:db8::1 からの応答: 時間 {}ms", "要求がタイムアウトしました。"),
    ],
)
def test_windows_replies_are_known_by_their_shape(read, page, answer, silence):
    assert read("\r\n".join([answer.format("=14"), silence, answer.format("<1")]).encode(page)).delays.tolist() == [
        14,
        INF,
        0.5,
    ]


def test_a_reply_that_is_not_understood_is_counted_and_shown(read):
    found = read("Reply from 192.0.2.1: bytes=32 time=14ms TTL=57\nSvar fra 192.0.2.1: byte=32 tid~9 TTL=57\n")
    assert found.skipped == {"reply cut short": 1} and "tid~9" in found.notes[0]


def test_fping_with_several_hosts_stamps_and_its_list_of_times(read):
    lines = [
        "[1730000000.1] a.example : [0], 64 bytes, 5.1 ms (5.1 avg, 0% loss)",
        "[1730000000.2] b : [0], 64 bytes, 9 ms (9 avg, 0% loss)",
    ]
    lines += [
        "[1730000002.1] a.example : [2], 64 bytes, 5.1 ms (5.1 avg, 33% loss)",
        "[1730000002.2] b : [2], 64 bytes, 9 ms (9 avg, 33% loss)",
    ]
    found = read("\n".join([*lines, "", "a.example : 5.1 - 5.1 -", "b : 9 - 9 -"]), link="a.example")
    assert found.delays.tolist() == [5.1, INF, 5.1, INF] and found.seconds == pytest.approx(range(4), abs=1e-5)
    assert read("192.0.2.1 : 14.2 - 13.9\n").delays.tolist() == [14.2, INF, 13.9]


def test_irtts_one_way_delays_count_only_their_own_losses():
    up, down = (read_trace(SAMPLES / "irtt.json", column=column) for column in ("send", "receive"))
    assert up.delays.tolist() == [11.1, 10.35, INF, 13.05, 11.4, 11.4, 18.3, 10.8] and up.seconds[1] == 0.02
    assert down.delays.tolist() == [7.4, 6.9, 8.7, 7.6, INF, 12.2, 7.2]


def test_atlas_results_one_to_a_line_with_several_probes(read):
    results = json.loads((SAMPLES / "atlas_ping.json").read_text())
    results[3]["result"].append({"rtt": 99, "dup": 1})
    found = read("\n".join(json.dumps(each | {"prb_id": probe}) for each in results for probe in (7, 8)))
    assert found.only("8 to 192.0.2.1") == read_trace(SAMPLES / "atlas_ping.json") and found.skipped == {
        "duplicate reply": 2
    }


def npy(array):
    content = io.BytesIO()
    np.save(content, array)
    return content.getvalue()


def test_arrays_of_other_types_and_shapes(read):
    for array in (np.float32([3.3, -1, 4.1, 3.7]), np.array([[1, 3.3], [2, np.nan], [3, 4.1], [4, 3.7]])):
        assert read(npy(array)).delays.tolist() == [3.3, INF, 4.1, 3.7]


@pytest.mark.parametrize(
    ("content", "keywords", "words"),
    [
        ("traceroute to a (192.0.2.9), 30 hops max\n 1  gw (192.0.2.1)  0.4 ms  0.3 ms  0.3 ms\n", {}, "each hop"),
        ("".join(f"  {n}    {n}2 ms    <1 ms     *     192.0.2.{n}\n" for n in range(1, 5)), {}, "each hop"),
        ("throughput_mbps\n5\n9\n7\n", {}, "throughput_mbps is no name for a delay"),
        (rows("time,RSRP", range(5), [5, 9, 7, 8, 3]), {}, "not clear"),
        ((SAMPLES / "other.json").read_bytes(), {"column": "1"}, "this is JSON: an object with the keys"),
        ("[20.5, 22.25]", {}, "this is JSON: a list"),
        ('{"prb_id": 1, "type": "traceroute", "result": []}', {}, "of type 'traceroute'"),
        ((SAMPLES / "irtt.json").read_bytes()[:500], {}, "JSON is cut off"),
        ((SAMPLES / "irtt.json").read_bytes(), {"column": "2"}, "choices are rtt, send, receive"),
        ((SAMPLES / "ping.txt.gz").read_bytes()[:60], {}, "gzip file is cut off"),
        (gzip.compress(b"1\n" * 20_000_001, 1), {}, "more than 20,000,000 lines"),
        (npy(np.array([{}])), {}, "Python objects"),
        (rows("send_time,recv_time", [1, 2, 3], [1.5, 1.9, 3.5]), {}, "line 3 is received before it is sent"),
        ("5\n9\n7\n", {"link": "a"}, "one link only"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_what_is_no_trace_is_refused_for_what_it_is(read, content, keywords, words):
    with pytest.raises(InputError, match=words):
        read(content, **keywords)


@pytest.mark.parametrize(
    ("page", "name"), [("gbk", "网络响应"), ("gbk", "时延"), ("cp949", "응답 속도"), ("cp932", "遅延")]
)
def test_a_short_header_is_decoded_in_its_own_code_page(read, page, name):
    assert read(f"{name}(ms)\n5\n9\n7\n".encode(page)).column == f"{name}(ms)"


@pytest.mark.parametrize("header", ["Seq No  Delay  Size", "Seq No(n) Delay (ms) Frame Size(B)"])
def test_names_with_spaces_stay_over_their_own_columns(read, header):
    found = read(f"{header}\n1 24 64\n2 19 64\n3 31 80\n")
    assert found.delays.tolist() == [24, 19, 31] and not found.notes


def test_a_header_that_cannot_be_lined_up_is_named(read):
    assert "more names than it has columns" in read("Seq No Delay Size\n1 24 64\n2 19 64\n3 31 80\n").notes[0]
    with pytest.raises(InputError, match=r"more names.*4 for 2"):
        read("Seq No Mean Delay\n1 24\n2 19\n3 31\n")


def test_bins_without_their_weights_draw_a_warning(read):
    assert "only rise, as bins" in read(rows("", np.arange(4, 7, 0.25))).notes[0]
