"""`aoi trace` and `aoi init`."""

import json as json_text
import os
from pathlib import Path

import numpy as np

from aoi_cli.inputs import claim, claim_picture, warn_about
from aoi_cli.terminal import note, plain, print_json, print_table, say
from aoi_env import InputError
from aoi_env.base.errors import choose
from aoi_env.base.files import write_text
from aoi_env.scenarios.scenario import MAX_ROUTES
from aoi_env.traces.reader import read_trace
from aoi_env.traces.recording import MILLISECONDS_IN, Recording

_QUANTILES = {"min": 0, "p25": 0.25, "median": 0.5, "p75": 0.75, "p90": 0.9, "p99": 0.99, "max": 1}


def trace(file: Path, column: str | None, decimal: str | None, plot: Path | None, overwrite: bool, json: bool) -> None:
    if plot:
        claim_picture(plot, overwrite)
    read = read_trace(file, column, decimal)
    warn_about(read, file)
    quantiles = dict(zip(_QUANTILES, np.quantile(read.delivered, list(_QUANTILES.values())).tolist(), strict=True))
    loss = read.lost / len(read.delays)
    if plot:
        from aoi_cli.plots import save, survival_figure

        save(survival_figure(read, file.name), plot)
        note(f"Wrote {plot}")
    if json:
        counts = {"samples": len(read.delivered), "lost": read.lost, "loss": loss}
        about = {"unit": read.unit, "column": read.column, "correlation": read.correlation}
        return print_json(counts | quantiles | about | {"no_reply": read.markers, "skipped": read.skipped})
    what = f"column {read.column}" if read.column else "ping output"
    say(f"{file}: {what}, in {read.unit or 'a unit that it does not state'}")
    rows = [("delivered", f"{len(read.delivered):,}"), ("lost", f"{read.lost:,} ({loss:.2%})")]
    rows += [(f"  marked {marker}", f"{count:,}") for marker, count in read.markers.items()]
    rows += [("skipped rows", f"{sum(read.skipped.values()):,}")]
    rows += [(f"  {reason}", f"{count:,}") for reason, count in read.skipped.items()]
    rows += [(name, f"{value:.6g}") for name, value in quantiles.items()]
    print_table(["what", "value"], [*rows, ("lag-1 correlation", f"{read.correlation:.2f}")])


def _quoted(text: str) -> str:
    """A TOML string. JSON's escapes are valid there, but it leaves out DEL."""
    return json_text.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _scales(files: list[Path], recordings: list[Recording], unit: str | None) -> tuple[str | None, list[float]]:
    """The scenario's unit, and the factor that brings each file to it."""
    units = [recording.unit or unit for recording in recordings]
    known = sorted(set(filter(None, units)))
    if not known:
        return None, [1.0] * len(files)
    if None in units:
        raise InputError(
            f"{files[units.index(None)]}: the file does not state its unit, and another is in {known[0]}. "
            f"The choices are {', '.join(MILLISECONDS_IN)}; give one with --unit."
        )
    common = known[0] if len(known) == 1 else "ms"
    return common, [MILLISECONDS_IN[str(each)] / MILLISECONDS_IN[common] for each in units]


def init(
    files: list[Path], out: Path, columns: list[str], unit: str | None, decimal: str | None, overwrite: bool
) -> None:
    if len(files) > MAX_ROUTES:
        raise InputError(f"{len(files)} files make {len(files)} routes; the limit is {MAX_ROUTES}.")
    if len(columns) not in (0, 1, len(files)):
        raise InputError(f"--column is given {len(columns)} times; give it once, or once for each of the files.")
    if out.suffix.lower() == ".json" or out.resolve() in [file.resolve() for file in files]:
        raise InputError(f"{out}: the scenario is a new TOML file; give it a name that ends in .toml.")
    claim(out, overwrite)
    wanted = [columns[index % len(columns)] if columns else None for index in range(len(files))]
    recordings = [read_trace(file, column, decimal) for file, column in zip(files, wanted, strict=True)]
    common, scales = _scales(files, recordings, unit and choose("--unit", unit, MILLISECONDS_IN))
    typical = min(scale * float(np.median(each.delivered)) for scale, each in zip(scales, recordings, strict=True))
    cost, span, word = float(f"{0.04 * typical**2:.1g}") or 1.0, typical or 1.0, common or "units"
    lines = [
        "format_version = 1",
        f"name = {_quoted(out.stem)}",
        "",
        f"# Times are in {common}." if common else "# The files state no unit. They must all be in the same one.",
        f"# The two costs are added to the area under the age, so their unit is time squared: {word}^2.",
        f"# A cost of {cost:g} makes one send as bad as {cost / span:.3g} {word} more age, held for {span:.3g} {word}.",
        "# These are only a start, taken from the fastest route's median delay. Raise them to send less often.",
        f"sampling_cost = {cost!r}      # for each fresh sample",
        f"transmission_cost = {cost!r}  # for each route that it is sent on",
        "",
        "# replay = true  # use the traces in their real order, not as independent draws",
    ]
    for file, recording, column, scale in zip(files, recordings, wanted, scales, strict=True):
        warn_about(recording, file)
        try:
            path = Path(os.path.relpath(file.resolve(), out.resolve().parent))
        except ValueError:  # On another Windows drive.
            path = file.resolve()
        median = float(np.median(recording.delivered)) * scale
        lines += ["", f"[[routes]]  # {len(recording.delivered)} delivered, {recording.lost} lost, median {median:.4g}"]
        lines += ['law = "trace"', f"file = {_quoted(path.as_posix())}"]
        if recording.column:
            lines.append(f"column = {_quoted(column or recording.column)}")
        if decimal:
            lines.append(f"decimal = {_quoted(decimal)}")
        lines.append(f"scale = {scale!r}  # multiplies the delays; halve it to turn round trips into one-way delays")
        if recording.seconds is None or recording.unit is None:
            lines.append(f"# interval = ...  # the time between probes, in {word}; replay needs it")
    write_text(out, "\n".join(lines) + "\n")
    say(f"Wrote {plain(out)}. Set its two costs, then run: aoi compare {out}")
