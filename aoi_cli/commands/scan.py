"""`aoi scan`."""

import io
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import redirect_stderr
from dataclasses import asdict
from functools import cache, partial
from pathlib import Path
from typing import Any

from agents.runs import StoredReference
from aoi_cli import arguments
from aoi_cli.commands.axes import read_axes
from aoi_cli.inputs import POLICY_NAMES, claim_picture_and_data, open_policy, open_scenario
from aoi_cli.rules import rule_numbers
from aoi_cli.scores import row_name
from aoi_cli.sheets import FORMAT_VERSION, write_csv
from aoi_cli.terminal import explain, figure, note, print_json, print_table, say, shares, show_progress
from aoi_env import Policy, Scenario
from aoi_env.base.files import strict_json, write_text
from aoi_env.base.progress import listening
from aoi_env.rollout.measuring.figures import MEANS
from aoi_env.scenarios.varying import describe
from baselines import NotConverged
from baselines.rules.named import BEST_RULE
from baselines.scoring.scan import Scan, ScanPoint, Scorer, policies_for, rival_in, scan_over

_FIGURES = ("cost", "ci95", "gap", "gap_ci95", *MEANS, "over_budget")
_MOST_WARNINGS = 10


def _is_made_anew(name: str) -> bool:
    return name in POLICY_NAMES and not name.startswith("pretrained-")


@cache
def _opened_once(name: str, scenario: Scenario) -> Policy:
    with redirect_stderr(io.StringIO()):  # The command has said what it had to assume, before the scan.
        return open_policy(name, scenario, scenario.replay)


def _policy_at(base: Scenario, name: str, scenario: Scenario) -> Policy:
    """A baseline is solved or tuned for each point. An agent stays as it is, and is run at each."""
    return open_policy(name, scenario) if _is_made_anew(name) else _opened_once(name, base)


def _disagree(scenario: Scenario, point: ScanPoint, name: str) -> bool:
    """A tie that includes the other's route is no disagreement."""
    ours, theirs = (set(point.preference(each).routes) for each in (name, rival_in(scenario)))
    return bool(ours and theirs) and not ours & theirs


def _content(scenario: Scenario, scan: Scan) -> dict[str, Any]:
    points = [
        {
            "values": point.values,
            "error": point.error,
            "reference": point.reference and StoredReference.of(point.reference).model_dump(),
            "policies": {name: asdict(score) | {"rule": point.details[name]} for name, score in point.scores.items()},
            "most_used": {name: preference._asdict() for name, preference in point.preferences.items()},
            "disagree": _disagree(scenario, point, scan.names[0]),
        }
        for point in scan.points
    ]
    found = {
        "crossings": [crossing._asdict() for crossing in scan.crossings],
        "stretches": [stretch._asdict() for stretch in scan.stretches],
    }
    # On a map they are not looked for, and an empty list would say that there are none.
    return {"scenario": scenario.name, "points": points} | (found if len(scan.axes) == 1 else dict.fromkeys(found))


def _rows(scenario: Scenario, scan: Scan) -> Iterator[dict[str, Any]]:
    for point in scan.points:
        for name in scan.names:
            score, preference = point.scores.get(name), point.preference(name)
            route_shares = score.route_shares if score else (math.nan,) * scenario.route_count
            yield (
                point.values
                | {"policy": name}
                | {key: getattr(score, key, math.nan) for key in _FIGURES}
                | {f"share_{route}": share for route, share in enumerate(route_shares, 1)}
                | {"most_used": " ".join(map(str, preference.routes)), "equally_good": preference.equally_good}
                | {"method": score and score.method, "note": score.diverged or score.warning if score else point.error}
            )


def _warn(scan: Scan) -> None:
    places: dict[str, list[ScanPoint]] = {}
    for point in scan.points:
        doubts = [f"{name}: {score.warning}" for name, score in point.scores.items() if score.warning]
        for text in [f"not solved: {point.error}"] if point.error else [*point.warnings, *doubts]:
            places.setdefault(text.rstrip("."), []).append(point)
    for text, (first, *others) in list(places.items())[:_MOST_WARNINGS]:
        note(f"warning: at {describe(first.values)}{f' and {len(others)} more' if others else ''}: {text}.")
    if len(places) > _MOST_WARNINGS:
        note(f"warning: and {len(places) - _MOST_WARNINGS} more; the CSV's notes have those of the scores.")


def _draw(scenario: Scenario, scan: Scan, asked: Sequence[str], path: Path) -> None:
    # The workers import this module, and would each spend half a second on matplotlib.
    from aoi_cli.figures.plots import save
    from aoi_cli.figures.scans import curves_figure, map_figure

    if len(scan.axes) == 1:
        return save(curves_figure(scenario, scan, asked), path)
    names = list(dict.fromkeys([scan.names[0], rival_in(scenario), *asked]))
    save(map_figure(scenario, scan, names, [_disagree(scenario, point, names[0]) for point in scan.points]), path)


def _in_words(routes: Sequence[int], equally_good: bool) -> str:
    if len(routes) < 2:
        return f"route {routes[0]}" if routes else "none: no finite cost or age"
    listed = f"{', '.join(map(str, routes[:-1]))} and {routes[-1]}"
    return f"routes {listed}, {'equally good' if equally_good else 'used equally'}"


def _show_curves(scenario: Scenario, scan: Scan) -> None:
    (axis,), lead = scan.axes, scan.names[0]

    def row(point: ScanPoint) -> list[str]:
        if point.error:
            return ["not solved", *"-" * len(scan.names)]
        costs = (figure(score.cost) + "*" * score.over_budget for score in point.scores.values())
        return [*costs, shares(point.scores[lead].route_shares)]

    say(f"{scenario.name}: cost per unit time")
    headers = [axis.key, *(row_name(name, scenario) for name in scan.names), f"{lead}'s shares"]
    print_table(headers, ([f"{point.values[axis.key]:.6g}", *row(point)] for point in scan.points), left=())
    if any(score.over_budget for point in scan.points for score in point.scores.values()):
        explain("* It breaks the budget, so its cost cannot be compared with the others. Its gap in the CSV can.")
    if scenario.route_count == 1:
        return
    say()
    stretches = (
        [row_name(policy, scenario), axis.text(low), axis.text(high), _in_words(routes, is_tie)]
        for policy, routes, is_tie, low, high in scan.stretches
    )
    print_table(["policy", "from", "to", "most used"], stretches, left=(0, 3))
    say()
    for crossing in scan.crossings:
        before, after = ("+".join(map(str, routes)) for routes in (crossing.before, crossing.after))
        where = f"at {axis.key} = {axis.text(crossing.value)}"
        if math.isnan(crossing.value):
            where = f"between {axis.text(crossing.low)} and {axis.text(crossing.high)}, where figures are missing"
        explain(f"{row_name(crossing.policy, scenario)}: route {after} takes over from route {before} {where}.")
    if not scan.crossings:
        explain("No crossing was found: no policy goes straight from one route to another.")


def _show_map(scenario: Scenario, scan: Scan) -> None:
    names = scan.names[0], rival_in(scenario)
    counts = Counter(
        tuple("not solved" if point.error else _in_words(*point.preference(name)) for name in names)
        for point in scan.points
    )
    say(f"{scenario.name}: the most used route")
    print_table([*names, "points"], ([*words, str(count)] for words, count in sorted(counts.items())), left=(0, 1))
    say()
    disagreeing = sum(_disagree(scenario, point, names[0]) for point in scan.points)
    explain(f"{' and '.join(names)} disagree at {disagreeing} of {len(scan.points)} points.")


def _explain_limits(scenario: Scenario, scan: Scan) -> None:
    ties = Counter(name for point in scan.points for name in scan.names if point.preference(name).equally_good)
    for count in dict.fromkeys(ties.values()):
        names = [name for name in ties if ties[name] == count]
        explain(
            f"For {'every policy' if names == scan.names else ', '.join(names)}, routes are equally good at {count} of "
            f"{len(scan.points)} points. There the split between them is arbitrary, and shows no preference."
        )
    infinite: dict[str, dict[str, None]] = {}
    for point in scan.points:
        for name, score in point.scores.items():
            if score.diverged:
                infinite.setdefault(score.diverged, {})[name] = None
    for reason, diverging in infinite.items():
        explain(f"Infinite for {', '.join(diverging)}: {reason}.")
    if scenario.is_real_network:
        explain("A real network has no exact solution, so the gaps in the CSV are from each point's best known policy.")
    elif scan.names[0] != "optimum":
        explain(f"The optimum is not known here, so {scan.names[0]}, the best rule, stands in its place.")
    elif BEST_RULE not in scan.names:
        explain(f"--policy {BEST_RULE} adds the best rule, which takes seconds at each point.")


def scan(args: arguments.Scan) -> None:
    scenario, asked = open_scenario(args.scenario, args.replay), args.policy or []
    axes = read_axes(scenario, args.vary or [])
    paths = claim_picture_and_data(args.out, "scan.png", args.scenario, args.overwrite)
    for name in asked:
        if not _is_made_anew(name):
            open_policy(name, scenario, scenario.replay)
    scorer = Scorer(policies_for(scenario, asked), partial(_policy_at, scenario), rule_numbers, args.events, args.seed)
    with listening(partial(show_progress, at_once=True)):
        found = scan_over(scenario, axes, scorer)
    if all(point.error for point in found.points):
        raise NotConverged(f"no point could be solved. At {describe(found.points[0].values)}: {found.points[0].error}")
    _warn(found)
    content = _content(scenario, found)
    write_csv(paths[1], list(_rows(scenario, found)))
    write_text(paths[2], strict_json({"format_version": FORMAT_VERSION} | content) + "\n")
    _draw(scenario, found, asked, paths[0])
    note(f"Wrote {', '.join(map(str, paths))}")
    if args.json:
        return print_json(content)
    if len(axes) == 1:
        _show_curves(scenario, found)
    else:
        _show_map(scenario, found)
    _explain_limits(scenario, found)
