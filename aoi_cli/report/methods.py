"""Which runs are one method. A row of the report must pool runs that differ in the seed alone."""

import hashlib
import json
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from agents.runs import Run
from agents.settings import Settings
from aoi_cli.report.entries import MODES, Entry
from aoi_env import InputError
from aoi_env.scenarios.family import ScenarioOrFamily

_DIGEST_LENGTH = 6
Tag = Callable[[Entry], str]  # One way in which runs may differ, in the words that their name then gets.


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:_DIGEST_LENGTH]


def keyword_words(name: str, entry: Entry) -> str:
    if name not in entry.keywords:
        return ""
    value = entry.keywords[name]
    return f"{name}={len(value)} listed" if isinstance(value, list) else f"{name}={value}"


def _keyword_tag(name: str, entry: Entry) -> str:
    """Two lists of one length are told apart by their digests."""
    value, words = entry.keywords.get(name), keyword_words(name, entry)
    return f"{words} ({_digest(value)})" if isinstance(value, list) else words


def steps_tag(entry: Entry) -> str:
    return "steps not recorded" if entry.budget is None else f"steps={entry.budget}"


def unrecorded_tag(entry: Entry) -> str:
    return "" if entry.keywords else "keywords not recorded"


def reference_words(entry: Entry) -> str:
    return "the optimal cost" if entry.result.reference.kind == "optimum" else "the best known cost"


def told_tag(entry: Entry) -> str:
    return f"told {reference_words(entry)}" if entry.keywords.get("told_optimum") else ""


def _preset_tag(entry: Entry) -> str:
    if entry.run is None:
        return ""
    settings = entry.run.settings
    return "" if settings.preset == Settings(algo=settings.algo).resolved(entry.scenario).preset else settings.preset


def _shipped_tag(entry: Entry) -> str:
    return "shipped" if entry.is_shipped else ""


def _code_tag(namesakes: Sequence[Entry]) -> Tag:
    """By the files of which they had different versions. One that only some of them read is no sign of a change."""
    versions = {version for entry in namesakes for version in entry.files.items()}
    changed = sorted({name for name, digest in versions if any(n == name and d != digest for n, d in versions)})
    return lambda entry: f"code {_digest([entry.files.get(name) for name in changed])}" if entry.files else ""


def _anywhere(namesakes: Sequence[Entry]) -> list[Tag]:
    tags = (_shipped_tag, _preset_tag, _code_tag(namesakes))
    return [tag for tag in tags if len({*map(tag, namesakes)}) > 1]


def _within_a_scenario(tags: Sequence[Tag], namesakes: Sequence[Entry]) -> list[Tag]:
    """From one scenario to the next, a method may well have another budget or other keywords."""
    count = len({entry.scenario for entry in namesakes})
    return [tag for tag in tags if len({(entry.scenario, tag(entry)) for entry in namesakes}) > count]


# Each round parts the runs that those before it have left under one name. The reference rate and a list's values are
# last, because they are other numbers on each scenario, and so would part a method's scenarios too.
_ROUNDS: tuple[Callable[[Sequence[Entry]], list[Tag]], ...] = (
    _anywhere,
    partial(_within_a_scenario, [unrecorded_tag]),
    partial(_within_a_scenario, [steps_tag, *(partial(keyword_words, name) for name in MODES), told_tag]),
    partial(_within_a_scenario, [partial(_keyword_tag, name) for name in ("wait_buckets", "reference_rate")]),
)


def _has_the_settings_named_in(run: Run, other: Run) -> bool:
    named, values = other.settings.changes(), run.settings.as_flat()
    agrees = all(key in values and values[key] == value for key, value in named.items())
    return run.settings.algo == other.settings.algo and run.settings.changes().keys() < named.keys() and agrees


def _joined(entries: list[Entry]) -> list[Entry]:
    """Our runs are named by what differs from their scenario's defaults. So where a sweep's budget happens to be the
    default, its runs have a shorter name than on the other scenarios. They get the longer one."""
    examples = {entry.method: entry.run for entry in entries if entry.run}
    scenarios: dict[str, set[ScenarioOrFamily]] = defaultdict(set)
    for entry in entries:
        scenarios[entry.method].add(entry.scenario)

    def name(entry: Entry) -> str:
        elsewhere = (name for name in sorted(examples) if not scenarios[name] & scenarios[entry.method])
        fitting = (name for name in elsewhere if entry.run and _has_the_settings_named_in(entry.run, examples[name]))
        return next(fitting, entry.method)

    return [replace(entry, method=name(entry)) for entry in entries]


def named_by_method(entries: list[Entry]) -> list[Entry]:
    """Where runs of one name differ, each gets what tells it apart, in brackets."""
    entries = _joined(entries)
    for telling_tags in _ROUNDS:
        namesakes = defaultdict(list)
        for entry in entries:
            namesakes[entry.method].append(entry)
        tags = {name: telling_tags(group) for name, group in namesakes.items()}
        for index, entry in enumerate(entries):
            if words := ", ".join(filter(None, (tag(entry) for tag in tags[entry.method]))):
                entries[index] = replace(entry, method=f"{entry.method} [{words}]")
    return entries


def renamed(entries: list[Entry], renames: Sequence[str]) -> list[Entry]:
    """Each of `renames` is OLD=NEW. Either name may hold an equals sign, so OLD is the longest that a method has.

    OLD may leave out the settings in brackets, if no other method then has the same name.
    """
    names = {entry.method: entry.method for entry in entries}
    stems = [name.partition(" (")[0] for name in names]
    meant = {stem: name for stem, name in zip(stems, names, strict=True) if stems.count(stem) == 1} | names
    for rename in renames:
        old = max((name for name in meant if rename.startswith(f"{name}=")), key=len, default=None)
        if old is None or not (new := rename.removeprefix(f"{old}=").strip()):
            raise InputError(f"--rename {rename}: write OLD=NEW, where OLD is one of these: {'; '.join(names)}.")
        names[meant[old]] = new
    if shared := [name for name, count in Counter(names.values()).items() if count > 1]:
        raise InputError(f"--rename: two methods would both be called {shared[0]}; give each a name of its own.")
    return [replace(entry, method=names[entry.method]) for entry in entries]
