"""Logs of ping, fping, irtt and RIPE Atlas: translations, loops, routers, and what counts as loss."""

import json

import numpy as np
import pytest

from aoi_env import InputError

INF = np.inf
# The opening line, a reply, the mark of a duplicate, a notice of silence, and the summary.
LANGUAGES = [
    (
        "56(84) datových bajtů.",
        "64 bajtů od 192.0.2.1: pořadí={} TTL=57 čas={},5 ms",
        "(DUPL!)",
        "žádná odpověď pro pořadí={}",
        "6 paketů odesláno, 3 přijato, +1 duplikátů, 50% ztráta paketů, čas 5000 ms",
    ),
    (
        "56(84) バイトのデータ",
        "64 バイト応答 送信元 a.example (192.0.2.1): icmp_seq={} ttl=57 時間={}.5ミリ秒",
        "(重複!)",
        "icmp_seq={} が未応答です",
        "送信パケット数 6, 受信パケット数 3, +1 重複, パケット損失 50%, 時間 5000ミリ秒",
    ),
    (
        "56(84) 字节的数据。",
        "64 字节，来自 2001:db8::1: icmp_seq={} ttl=57 时间={}.5 毫秒",
        "(重复!)",
        "来自 192.0.2.9 icmp_seq={} 目标主机不可达",
        "已发送 6 个包， 已接收 3 个包, +1 错误, 50% 包丢失, 耗时 5000 毫秒",
    ),
    (
        "56(84) bayt veri.",
        "64 bayt veri 192.0.2.1'den: icmp_seq={} ident=7 ttl=57 zaman={}.5 ms",
        "(YİNELENEN!)",
        "icmp_seq={} için henüz cevap yok",
        "6 paket iletildi, 3 alındı, %50 paket kaybı, zaman 5000ms",
    ),
    (
        "56(84) байтів даних.",
        "64 байтів з 192.0.2.1: номер={} строк=57 час={}.5 мс",
        "(DUP!)",
        "відповідь для номер={} ще не отримано",
        "Передано 6 пакетів, отримано 3, втрачено 50% пакетів, час 5000 мс",
    ),
    (
        "56(84) octets de données.",
        "64 octets de 192.0.2.1\u00a0: séq={} ttl=57 temps={}.5\u00a0ms",
        "(DOUBLON\u00a0!)",
        "pas encore de réponse pour séq={}",
        "6 paquets transmis, 3 reçus, 50,0 % perte de paquets, temps 5000 ms",
    ),
    (
        "56(84) ბაიტი",
        "192.0.2.1-დან 64 ბაიტი: რიგი={} ttl=57 დრო={}.5 მწმ",
        "(ასლი!)",
        "რიგი={} უპასუხოა",
        "გაიგზავნა 6, მიღებულია 3, დაიკარგა 50%, დრო 5000მწმ",
    ),
]


@pytest.mark.parametrize(("opening", "answer", "mark", "silence", "summary"), LANGUAGES)
def test_linux_ping_is_known_by_its_shape_in_any_language(read, opening, answer, mark, silence, summary):
    lines = [f"PING a (192.0.2.1) {opening}", answer.format(2, 20), answer.format(3, 31)]
    lines += [f"{answer.format(3, 44)} {mark}", answer.format(5, 22)]
    log = read("\n".join([*lines, "", "--- a ping ---", summary, "rtt min/avg/max = 20,5/24,8/31,5 ms"]))
    assert log.delays.tolist() == [INF, 20.5, 31.5, INF, 22.5, INF] and log.skipped == {"duplicate reply": 1}
    assert log.seconds[-1] == 5 and log.resolution is None
    assert read("\n".join([*lines, silence.format(6)])).delays.tolist() == log.delays.tolist()
    assert read("\n".join([answer.format(7, 20), answer.format(9, 22)])).delays.tolist() == [20.5, INF, 22.5]


def replies(*numbers):
    return "".join(f"64 bytes from 192.0.2.1: icmp_seq={number} ttl=57 time=20.5 ms\n" for number in numbers)


ALL_THE_SAME = "all its delays are 20.5. Check that this is a measurement, and not a setting or a size"
UNREACHABLE = "From 192.0.2.9 icmp_seq=1 Destination Host Unreachable\n"


@pytest.mark.parametrize(
    ("text", "delivered", "lost"),
    [
        (replies(1) * 100, 100, 0),
        (replies(0, 1, 2) * 4, 12, 0),
        (replies(1, 2, 3, 1, 3, 2, 3, 1, 2, 3), 10, 2),
        (replies(*range(1, 51), *range(2, 51)), 99, 1),
        (replies(1) + UNREACHABLE * 2 + replies(1, 1), 3, 2),
        ("".join(f"Tue Mar  4 10:00:0{second} CET 2025\n" + replies(1) for second in range(5)), 5, 0),
    ],
)
def test_a_repeated_number_starts_a_new_run(read, text, delivered, lost):
    log = read(text)
    assert (len(log.delivered), log.lost) == (delivered, lost) and log.notes == (ALL_THE_SAME,)


@pytest.mark.parametrize(
    "text",
    [
        "PING a: 56 data bytes\n"
        + replies(1, 2)
        + "----a PING Statistics----\n3 packets transmitted, 2 packets received",
        "  PING 192.0.2.1: 56  data bytes, press CTRL_C to break\n"
        "    Reply from 192.0.2.1: bytes=56 Sequence=1 ttl=255 time=20 ms\n"
        "    Reply from 2001:db8::1\n    bytes=56 Sequence=2 hop limit=62 time = 21 ms\n    Request time out\n\n"
        "  --- 192.0.2.1 ping statistics ---\n    3 packet(s) transmitted\n    2 packet(s) received\n"
        "    33.33% packet loss\n    round-trip min/avg/max = 20/20/21 ms\n",
        "Ping a (192.0.2.1): 56 data bytes, press CTRL+C to break\n" + replies(0, 1) + "Request time out\n"
        "--- Ping statistics for a ---\n3 packet(s) transmitted, 2 packet(s) received, 33.3% packet loss\n",
        "[admin@gw] > ping 192.0.2.1\n  SEQ HOST          SIZE TTL TIME       STATUS\n"
        "    0 192.0.2.1   56  58 20ms400us\n"
        "    sent=1 received=1 packet-loss=0% min-rtt=20ms400us avg-rtt=20ms400us max-rtt=20ms400us\n"
        "  SEQ HOST          SIZE TTL TIME       STATUS\n    1 192.0.2.1   56  58 20ms600us\n"
        "    2 192.0.2.1         timeout\n"
        "    sent=3 received=2 packet-loss=33% min-rtt=20ms400us avg-rtt=20ms500us\n   max-rtt=20ms600us\n",
    ],
)
def test_a_routers_ping_counts_its_last_lost_probe(read, text):
    log = read(text)
    assert (len(log.delivered), log.lost, log.quantiles([0.5]), log.unit, log.notes) == (2, 1, [20.5], "ms", ())


def test_a_routers_error_with_a_time_is_loss(read):
    rows = ["56 58 818us", "84 64 988ms20us host unreachable", "56 58 1ms14us", "56 58 1s2ms"]
    text = "".join(f"  {number} 192.0.2.1 {row}\n" for number, row in enumerate(rows))
    assert read("SEQ HOST SIZE TTL TIME STATUS\n" + text).delays.tolist() == pytest.approx([0.818, INF, 1.014, 1002])


STATISTICS = "\n  1 targets\n  1 alive\n  0 unreachable\n  3 ICMP Echos sent\n\n 5.5 ms (min round trip time)\n"
SINGLE = "a.example : [0], 64 bytes, {} ms (5 avg, 0% loss)\n"


@pytest.mark.parametrize(
    "text",
    [
        "a.example : 5.5 - 7.5\n" + STATISTICS,
        "a.example (192.0.2.1) : 5.5 - 7.5\n",
        "2001:db8::1   : 5.5\n2001:db8::1   : -\n2001:db8::1   : 7.5\n",
        SINGLE.format(5.5) + "a.example : [0], timed out (NaN avg, 100% loss)\n" + SINGLE.format(7.5) + STATISTICS,
    ],
)
def test_fping_with_statistics_with_names_and_in_loops(read, text):
    log = read(text)
    assert (log.delays.tolist(), log.unit, log.notes, log.skipped) == ([5.5, INF, 7.5], "ms", (), {})


def test_fping_may_put_a_long_run_on_one_line(read):
    log = read("".join(f"{host} (192.0.2.1) :{' 5.5 - 7.5' * 30_000}\n" for host in "ab") + STATISTICS)
    assert (len(log.delivered), log.lost, len(log.links.names)) == (120_000, 60_000, 2)


def test_lines_that_a_log_does_not_explain_are_counted_and_doubted_unless_the_numbers_tell_the_loss(read):
    log = read(replies(1, 2, 3) + "signal 17 of 31\n" * 2)
    assert log.skipped == {"not understood": 2} and log.notes == (ALL_THE_SAME,)
    assert "--unclear" in read("Reply from a: bytes=32 time=14ms TTL=57\n" * 3 + "signal 17 of 31\n").notes[0]
    assert "column is not used" in read(replies(1, 2), column="rtt").notes[0]


def irtt(fates, **stats):
    delay = {"rtt": 2e7, "send": 1.2e7, "receive": 8e6}
    trips = [{"lost": fate, "delay": delay if fate == "false" else {}} for fate in fates]
    return json.dumps({"stats": stats, "round_trips": trips})


@pytest.mark.parametrize(
    "text",
    [
        irtt(["true_down", "true_up", "true_down", "true_down"] + ["false"] * 6),
        irtt(["false"] * 6 + ["true"] * 4, server_packets_received=9),
    ],
)
def test_irtts_loss_one_way_is_its_own_figure(read, text):
    shares = [np.isinf(read(text, column=column).delays).mean() for column in ("send", "receive", "rtt")]
    assert shares == pytest.approx([1 / 10, 3 / 9, 4 / 10])


def test_atlas_over_ipv4_and_ipv6_is_two_links(read):
    results = [
        {"prb_id": 7, "af": version, "dst_name": "a", "timestamp": time, "result": [{"rtt": 10 * version}]}
        for time in range(3)
        for version in (4, 6)
    ]
    assert read(json.dumps(results), link="7 to a over IPv6").delays.tolist() == [60] * 3


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("version 2\nrun a-0\nattr network N\nvector 0 N.sink delay ETV\n0\t1\t0.1\t0.02\n", "OMNeT"),
        ("run,type,module,name,attrname,attrvalue,vectime,vecvalue\na,vector,m,d,,,1 2,3 4\n", "OMNeT"),
        ("Sending 5, 100-byte ICMP Echos to 192.0.2.1, timeout is 2 seconds:\n!!.!!\n", "no delay"),
    ],
)
def test_other_tools_files_are_refused_by_name(read, text, words):
    with pytest.raises(InputError, match=words):
        read(text, column="4")


def test_a_time_that_changes_is_a_delay_and_one_that_stays_is_a_setting(read):
    lines = "".join(f"10:00:0{second}, time={{}} ms, {delay}\n" for second, delay in enumerate([5, 9, 7]))
    assert read(lines.format(21, 25, 22)).delays.tolist() == [21, 25, 22]
    assert read(lines.format(100, 100, 100)).delays.tolist() == [5, 9, 7]


def test_pings_to_two_hosts_in_one_file_draw_a_warning(read):
    text = "".join(replies(number) + replies(number).replace("2.1:", "2.2:") for number in range(1, 5))
    assert "mixes the replies of '192.0.2.1, 192.0.2.2'" in read(text).notes[0]
