"""`aoi trace` and `aoi init`."""

import json as json_text
import os
from itertools import cycle
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from aoi_cli import arguments
from aoi_cli.inputs import USE_REPLAY, claim, claim_picture, warn_of_correlation
from aoi_cli.terminal import figure, note, plain, print_json, print_table, say
from aoi_env import InputError
from aoi_env.base.errors import choose
from aoi_env.base.files import write_text
from aoi_env.scenarios.scenario import MAX_ROUTES
from aoi_env.traces.account import LOST
from aoi_env.traces.reader import read_trace
from aoi_env.traces.recording import MILLISECONDS_IN, Options, Recording, Several, plainly
from aoi_env.traces.replay import pause_note, probe_spans

_MOST_LINKS = 100  # So many are listed.
_COST_PER_MEDIAN_SQUARED = 0.04  # A first cost at which sending is neither free nor rare.
_QUANTILES = {"min": 0, "p25": 0.25, "median": 0.5, "p75": 0.75, "p90": 0.9, "p99": 0.99, "max": 1}
_SHOWN = ("min", "median", "p90", "max")


def _figures(read: Recording) -> dict[str, Any]:
    """A histogram or a cdf has no probes to count, and no order."""
    counts = {"samples": len(read.delivered), "lost": read.lost, "loss": read.lost / len(read.delays)}
    figures = counts | dict(zip(_QUANTILES, read.quantiles(list(_QUANTILES.values())), strict=True))
    figures["correlation"] = read.correlation
    return figures if read.survival is None else figures | dict.fromkeys([*counts, "correlation"])


def _lines(read: Recording) -> list[dict[str, Any]]:
    """What became of the whole file's lines: first the delays, then the losses, then what was skipped."""
    counts, examples = sorted(read.account.counts.items(), key=lambda item: item[0].fate), read.account.examples
    return [{"fate": why.fate, "reason": why.text, "count": n, "example": examples.get(why)} for why, n in counts]


def _cells(own: dict[str, Any]) -> list[str]:
    counts = ["-"] * 3 if own["loss"] is None else [f"{own['samples']:,}", f"{own['lost']:,}", f"{own['loss']:.2%}"]
    return [*counts, *(figure(own[key]) for key in _SHOWN)]


def _replay_advice(is_timed: bool) -> str:
    return USE_REPLAY if is_timed else f"{USE_REPLAY} But first give each route its interval, the time between probes."


def trace(args: arguments.Trace) -> None:
    if args.plot:
        claim_picture(args.plot, args.overwrite)
    file, link = args.file, args.link
    read = read_trace(file, **{key: getattr(args, key) for key in Options.model_fields})
    links, warnings = {}, list(read.notes)
    if read.links:  # Those with the most probes are listed, in the file's order.
        largest = np.argsort(-np.bincount(read.links.of_probe), kind="stable")[:_MOST_LINKS]
        links = {read.links.names[index]: read.only(read.links.names[index]) for index in sorted(largest)}
    for name, link_read in (links or {"": read}).items():
        if len(link_read.delivered) and (pauses := pause_note(link_read)):
            warnings.append(f"{name}: {pauses}" if name else pauses)
        if link_read.is_correlated:
            warn_of_correlation(link_read, f"{file}, {name}" if name else file, _replay_advice(link_read.has_times))
    for text in warnings:
        note(f"warning: {file}: {text}.")
    if args.plot:
        from aoi_cli.figures.plots import save, survival_figure

        save(survival_figure(links or {"": read}, file.name), args.plot)
        note(f"Wrote {args.plot}")
    figures, by_link = _figures(read), {name: _figures(link_read) for name, link_read in links.items()}
    if args.json:
        about = {"unit": read.unit, "column": read.column, "kind": read.kind, "links": by_link, "warnings": warnings}
        account = {"no_reply": {} if link else read.account.of(LOST), "skipped": read.skipped, "lines": _lines(read)}
        return print_json(figures | about | account)
    what = f"column {read.column}" if read.column else "probes"
    if read.survival is not None:
        what = f"a {read.kind} in {what}"
    say(f"{file}: {what}, in {read.unit or 'a unit that it does not state'}")
    rows = ([name, *_cells(own)] for name, own in (by_link or {link or "all": figures}).items())
    print_table([read.links.told_by if read.links else "link", "delivered", "lost", "loss", *_SHOWN], rows)
    if read.links and len(links) < len(read.links.names):
        say(f"and {len(read.links.names) - len(links):,} smaller links")
    say()
    rows = ([f"{each['fate']}: {each['reason']}", f"{each['count']:,}", each["example"] or ""] for each in _lines(read))
    print_table(["in the whole file", "count", "example"], rows, left=(0, 2))


def _toml(value: str | float) -> str:
    """JSON's numbers and strings are valid in TOML, once DEL is escaped too."""
    return json_text.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


class _Route(NamedTuple):
    file: Path
    options: dict[str, Any]  # Each of the `Options`, by its name.
    read: Recording


def _scales(routes: list[_Route], unit: str | None) -> tuple[str | None, list[float]]:
    """The scenario's unit, and the factor that brings each file to it."""
    units = [route.read.unit or unit for route in routes]
    known = sorted(set(filter(None, units)))
    if known and None in units:
        raise InputError(
            f"{routes[units.index(None)].file}: the file does not state its unit, and another is in {known[0]}. "
            f"The choices are {', '.join(MILLISECONDS_IN)}; give one with --unit."
        )
    common = "ms" if len(known) > 1 else units[0]
    return common, [MILLISECONDS_IN[own] / MILLISECONDS_IN[common] if own and common else 1.0 for own in units]


def _routes(file: Path, options: dict[str, Any], wanted: list[str]) -> list[_Route]:
    """One for the file, or one for each of its links or columns of delays; for those that are `wanted`, if any are."""
    routes = []
    try:
        read = read_trace(file, **options)
    except Several as several:
        for name in _chosen(file, several, wanted):
            try:
                routes += _routes(file, options | {several.option: name}, [])
            except InputError as error:
                note(f"warning: {several.option} {name} gets no route. {error}")
        return routes
    for text in read.notes:
        if not (read.links and text == read.links.pooling_doubt()):  # Here each link gets its own route.
            note(f"warning: {file}: {text}.")
    if read.links is None:
        return [_Route(file, options, read)]
    doubt = f"{file}: it is not clear that the kinds of rows in {read.links.told_by} are links."
    for name in _chosen(file, Several(doubt, "link", read.links.names, read.links.are_sure), wanted):
        if len((link := read.only(name)).delivered):
            routes.append(_Route(file, options | {"link": name}, link))
        else:
            note(f"warning: {file}: the link {name} has no reply, and gets no route.")
    return routes


def _chosen(file: Path, several: Several, wanted: list[str]) -> list[str]:
    """Series that are not known to be links become routes only if the user names them."""
    chosen = [name for name in several.names if plainly(name) in map(plainly, wanted)]
    if not (chosen or several.are_links):
        raise several
    chosen = chosen if wanted else list(several.names)
    if len(chosen) > MAX_ROUTES:
        raise InputError(f"{file}: it has {len(chosen)} links; choose up to {MAX_ROUTES} with --link.")
    return chosen


def _route_lines(route: _Route, scale: float, unit: str | None, args: arguments.Init) -> list[str]:
    read, options, interval = route.read, route.options, args.interval
    try:
        path = Path(os.path.relpath(route.file.resolve(), args.out.resolve().parent))
    except ValueError:  # On another Windows drive.
        path = route.file.resolve()
    counts = f"{len(read.delivered)} delivered, {read.lost} lost, " if read.survival is None else ""
    column, kind = read.column and str(options["column"] or read.column), None if read.survival is None else read.kind
    keys = {"file": path.as_posix()} | options | {"column": column, "kind": options["kind"] or kind}
    lines = ["", f"[[routes]]  # {counts}median {read.quantiles([0.5])[0] * scale:.4g}", 'law = "trace"']
    lines += [f"{key} = {_toml(value)}" for key, value in keys.items() if value not in (None, "")]
    if args.part:
        lines.append(f"part = {list(args.part)}  # fractions of the probes, in their order")
    lines.append(f"scale = {scale!r}  # multiplies the delays")
    lines.append(f"# For a log of round trips, set scale = {scale / 2!r} above, and remove the # before ack.")
    lines.append('# ack = { law = "same" }  # the acknowledgement takes as long as its packet did')
    if read.survival is not None or (read.has_times and interval is None):
        return lines
    second = 1e3 / MILLISECONDS_IN[unit or "ms"]
    if interval is None and read.seconds is not None and unit:
        interval = probe_spans(read, read.seconds).lengths.mean() * second
    meaning = f"# the time between probes, in {unit or 'the unit of the delays'}; replay needs it"
    if interval is not None:
        return [*lines, f"interval = {interval:.6g}  {meaning}"]
    return [*lines, f"# interval = {second:g}  {meaning}. Put in yours, and remove the first #."]


def _cost_lines(median: float, unit: str | None) -> list[str]:
    """`median` is that of the fastest route."""
    cost, span, word = float(f"{_COST_PER_MEDIAN_SQUARED * median**2:.1g}") or 1.0, median or 1.0, unit or "units"
    return [
        f"# Times are in {unit}." if unit else "# The files state no unit. They must all be in the same one.",
        f"# The two costs are added to the area under the age, so their unit is time squared: {word}^2.",
        f"# A cost of {cost:g} makes one send as bad as {cost / span:.3g} {word} more age, held for {span:.3g} {word}.",
        "# These are only a start, taken from the fastest route's median delay. Raise them to send less often.",
        f"sampling_cost = {cost!r}      # for each fresh sample",
        f"transmission_cost = {cost!r}  # for each route that it is sent on",
    ]


def _all_routes(files: list[Path], columns: list[str], links: list[str], options: dict[str, Any]) -> list[_Route]:
    if len(files) == 1 < len(columns):
        files = files * len(columns)
    if len(columns) not in (0, 1, len(files)):
        raise InputError(f"--column is given {len(columns)} times; give it once, or once for each of the files.")
    sources = zip(files, cycle(columns or [None]))
    routes = [route for file, column in sources for route in _routes(file, options | {"column": column}, links)]
    for link in links:
        if plainly(link) not in [plainly(str(route.options["link"] or route.options["column"])) for route in routes]:
            raise InputError(f"--link {link} names no link with replies; `aoi trace` lists the links of a file.")
    if not routes:
        raise InputError("no column or link has a reply, so there is no route.")
    if len(routes) > MAX_ROUTES:
        raise InputError(f"these make {len(routes)} routes; choose up to {MAX_ROUTES} files, columns or links.")
    return routes


def init(args: arguments.Init) -> None:
    out, interval, part = args.out, args.interval, args.part
    options = {key: getattr(args, key) for key in Options.model_fields} | {"link": None}
    if interval is not None and not 0 < interval < np.inf:
        raise InputError(f"--interval is {interval:g}; it must be above 0.")
    if out.suffix.lower() == ".json" or out.resolve() in [file.resolve() for file in args.files]:
        raise InputError(f"{out}: the scenario is a new TOML file; give it a name that ends in .toml.")
    claim(out, args.overwrite)
    routes = _all_routes(args.files, args.column or [], args.link or [], options)
    common, scales = _scales(routes, args.unit and choose("--unit", args.unit, MILLISECONDS_IN))
    median = min(scale * route.read.quantiles([0.5])[0] for scale, route in zip(scales, routes, strict=True))
    if part:  # The costs and the unit come from the whole files, so that all parts pose one problem.
        routes = [route._replace(read=route.read.part(part)) for route in routes]
    are_samples = all(route.read.survival is None for route in routes)
    has_options = part or args.kind or args.lost is not None or any(route.options["link"] for route in routes)
    version = 5 if args.unclear else 2 if has_options or not are_samples else 1
    are_timed = are_samples and (interval is not None or all(common and r.read.seconds is not None for r in routes))
    replay = are_timed and any(route.read.is_correlated for route in routes)
    switch = "replay = true  # use the traces in their real order, not as independent draws"
    lines = [f"format_version = {version}", f"name = {_toml(out.stem)}", "", *_cost_lines(median, common), ""]
    lines.append(switch if replay else f"# {switch}")
    lines.append('# replaced = "travels"  # as on IP, where no packet is taken back; on a tunnel, "in-order"')
    for route, scale in zip(routes, scales, strict=True):
        name = ", ".join(str(word) for word in (route.file, route.options["column"], route.options["link"]) if word)
        if route.read.is_correlated and not replay:
            warn_of_correlation(route.read, name, _replay_advice(are_timed))
        if pauses := pause_note(route.read):
            note(f"warning: {name}: {pauses}.")
        lines += _route_lines(route, scale, common, args)
    write_text(out, "\n".join(lines) + "\n")
    if replay:
        say("The delays are correlated, so replay is on: the traces are used in their real order.")
    say("If the delays are round trips, as ping's are, halve each route's scale and add its ack. The file shows how.")
    say(f"Wrote {plain(out)}. Set its two costs, then run: aoi compare {out}")
