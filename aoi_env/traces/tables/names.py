"""What a name says. It is split into its words here, and the patterns are for those words, with spaces between."""

import re
import unicodedata
from functools import lru_cache

from aoi_env.traces.recording import UNITS

_DELAY = re.compile(
    r"delay|rtt|laten|\bping|\bowd\b|round ?trip|\blag\b|verzog|laufzeit|retard|delai|gecikme|задерж"
    r"|延迟|时延|延时|延遲|遅延|往返|" + unicodedata.normalize("NFKD", "지연")
)
NOT_DELAY = re.compile(
    r"jitter|(size|bytes|count)\b|\b(id|no|nr|num|number|seq|sequence|index|idx|counter|cnt|loss|lost|std|\w*std?dev|mdev"
    r"|dev|var|variance|len|length|payload|mtu|ttl|port)\b"
)
OTHER_QUANTITY = re.compile(
    r"throughput|goodput|bandwidth|bitrate|\b([kmg]?(bps|bit|bits|b s)|rate|speed|hops?|rs[rs][ipq]|si?nr|dbm?|cqi|mcs"
    r"|temp\w*|lat|lon|lng|latitude|longitude|cwnd|signal|power|voltage|percent|pct|frequency|[kmg]b|packets|cpu|load)\b"
)
STAMP = re.compile(r"stamp|epoch|\bdate|\bts\b|\b(pub|sub|send|sent|recv|tx|rx|start|end|unix) (time|at)\b")
LOSS = re.compile(r"\b(lost|loss|drop|dropped|timeout|timed out|fail|failed|missing|error|err)\b")
LINK_KIND = (
    "operator|carrier|provider|isp|mno|network|link|route|path|interface|iface|target|dst|dest|destination|host|hostname"
    "|server|peer|remote|src|source|site|ip|addr|address|url|endpoint|prb|sim|modem|flow|tech|technology|rat|ssid"
)
_MEDIA = r"[2-6]g|lte|umts|gsm|cellular|wi ?fi|w?lan|wan|eth(?:ernet)?|wire(?:d|less)|[av]?dsl|cable|fib(?:er|re)"
# One link: a kind with its label, as in "path a"; a technology; an address; or a host.
_ONE_LINK = re.compile(
    rf"\b(({LINK_KIND}) ?(\d+|[a-z])|({_MEDIA}|[lmg]eo|sat|satellite)\d*"
    r"|\d+ \d+ \d+ \d+|(www )?\w+ (example )?(com|net|org|example))\b"
)
# Words that are often run together. "minus" is here so that it does not end in microseconds.
_PARTS = (
    "ping|rtt|delay|latency|owd|jitter|loss|lost|avg|min|minus|max|mean|median|std|stdev|dev|mdev|var|count|cnt|size|len"
    "|bytes|seq|num|no|id|time|stamp|send|sent|recv|tx|rx|packet|pkt|msg|icmp|tcp|udp|pct|percent|rate|lte|wifi|dbm"
)
_PART = re.compile("|".join(sorted({*_PARTS.split("|"), *UNITS, r"\d+"} - {"s"}, key=len, reverse=True)), re.I)


def fold(name: str) -> str:
    """Without letter case, accents, spaces and dashes."""
    letters = unicodedata.normalize("NFKD", name.casefold())
    return "".join(c for c in letters if not (unicodedata.combining(c) or c.isspace() or c in "_-"))


@lru_cache(maxsize=1024)
def words_of(name: str) -> str:
    """Split at signs; then into known words where nothing is left over, as in PINGLOSS; or else at capitals."""

    def split(run: str) -> list[str]:
        if "".join(parts := _PART.findall(run)) == run:
            return parts
        parts = re.split(r"(?<=[a-z])(?=[A-Z][a-z])|(?<=[a-z]{2})(?=[A-Z])", run)
        return [word for part in parts for word in split(part)] if parts[1:] else parts

    runs = re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", name))
    return " ".join(fold(word) for run in runs for word in split(run))


def unit_in(words: str) -> str | None:
    return next((UNITS[word] for word in reversed(words.split()) if word in UNITS), None)


def says_delay(words: str) -> bool:
    is_latency = "lat" in words.split() and unit_in(words)  # Without a unit of time, it is a latitude.
    return bool(is_latency or _DELAY.search(words)) and not (NOT_DELAY.search(words) or STAMP.search(words))


def name_links(names: list[str]) -> bool:
    """Whether each names a link of its own, and they are the same in all else but a unit that each states."""
    words = [words_of(name) for name in names]
    rests = {tuple(word for word in _ONE_LINK.sub("", each).split() if word not in UNITS) for each in words}
    links = {tuple(link[0] for link in _ONE_LINK.finditer(each)) for each in words}
    return len(links - {()}) == len(names) > len(rests) == len({not unit_in(each) for each in words}) == 1
