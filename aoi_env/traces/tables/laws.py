"""Tables that hold a law and not its samples: histograms, and cumulative distribution functions."""

import re
from dataclasses import replace

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.base.errors import InputError
from aoi_env.traces.account import COMMENT, DELAY, SKIPPED, Reason
from aoi_env.traces.recording import Options, Recording, Several
from aoi_env.traces.tables.choice import named
from aoi_env.traces.tables.columns import Column, Layout
from aoi_env.traces.tables.dialect import to_value

_CUMULATIVE = re.compile(r"\b[ce]?cdf\b|\bcum|survival|percentile|quantile|exceed|累[计积]")
_WEIGHT = re.compile(
    r"\b(counts?|freq|frequency|prob|probability|pdf|pmf|density|weight|occurrences|histogram)\b|haufigkeit|anzahl|频[数率]|概率"
)
_MAYBE_WEIGHT = re.compile(r"\b(n|num(ber)?|samples|packets|share|fraction|percent(age)?|pct|proportion|ratio|hits)\b")
_BIN = re.compile(r"\b(bins?|bucket|cent(er|re)|mid)\b")
_UPPER = re.compile(r"\b(le|high|upper|right|to|end|max)\b")
_LOWER = re.compile(r"\b(low|lower|left|from|start|min|edge)\b")
_FROM_PERCENTILES = re.compile(r"^1 1 |inver[st]|total ?count")  # Such as 1/(1-Percentile).
_SETTLE = 'kind = "histogram", "cdf" or "samples" (--kind on the command line)'
_MAX_COLUMNS = 12
_MOST_ROWS = 200_000  # A longer table is a law only if `kind` says so.
_MOST_SLOW_ROWS = 21_000  # The same, where numpy cannot read it.
_LEAST_ROWS = 5  # With fewer, only the names tell a law from samples.
_ROUNDING = 0.001  # Printed shares may pass 1 by this much,
_SUM_ERROR = 0.005  # and their sum may miss it by this much.
_SAME_SHAPE = 0.01  # Two columns are one law if they differ by less than this share of their largest values.
_NEARLY_ALL = 0.98  # A cdf that is not named as one reaches this share,
_LEAST_SPAN = 0.7  # and covers this much of the way from 0 to 1.
_LOW, _EMPTY = 0.1, 0.02  # Of a histogram's highest bin.
_MOST_TRAVEL = 5  # In heights of the highest bin: up and down twice, and a little more.


def read_law(layout: Layout, table: Floats | None, options: Options) -> Recording | None:
    """None for a table of samples. `table` has all the rows, if they hold nothing but numbers."""
    # A quick look at the first rows spares most tables of samples a longer one.
    is_small = 2 <= len(layout.columns) <= _MAX_COLUMNS and (table is None or len(table) <= _MOST_ROWS)
    has_bins = any(column.is_sorted or column.says(_WEIGHT) for column in layout.columns)
    may_be_law = is_small and has_bins and not any(column.is_timestamp for column in layout.columns)
    if options.kind == "samples" or not (options.kind or may_be_law):
        return None
    columns, most = _law_columns(layout), None if options.kind or table is not None else _MOST_SLOW_ROWS
    if table is not None:
        numbers = table[:, [column.index for column in columns]]
    else:
        cells = [[cell.removesuffix("%") for cell in layout.whole(column, most)] for column in columns]
        marks = [options.decimal or layout.decimal_of(c, cells[n], c.says_delay) for n, c in enumerate(columns)]
        numbers = np.array([[to_value(cell, mark) for cell in cells[n]] for n, mark in enumerate(marks)], ndmin=2).T
    found = np.isfinite(numbers).sum(axis=1)
    is_full, is_broken = found == len(columns), (found > 0) & (found < len(columns))
    whole = [Column(c.index, c.name, c.cells, numbers[is_full, n]) for n, c in enumerate(columns) if is_full.any()]
    if not (law := _law_in(whole, layout, options)):
        return None
    if len(numbers) + layout.start == most:
        raise InputError(f"it starts like a {law.kind}, but is very long; say what it is with kind (--kind).")
    lines = np.arange(len(numbers)) + layout.start + 1
    law.account.add(Reason(DELAY, f"row of the {law.kind}"), lines[is_full])
    law.account.add(Reason(SKIPPED, "not a number"), lines[is_broken])
    law.account.add(COMMENT, lines[found == 0])
    note = f"{is_broken.sum()} of its rows lack a number, and were left out"
    return replace(law, notes=(note, *law.notes)) if is_broken.any() else law


def _law_columns(layout: Layout) -> list[Column]:
    """Those with numbers, less those that restate the percentiles, or have no name where the names tell all."""
    columns = [column for column in layout.columns if len(column.values)]
    if any(column.says(_WEIGHT, _CUMULATIVE) for column in columns) and any(map(_names_delays, columns)):
        columns = [column for column in columns if column.name]
    plain = [column for column in columns if not column.says(_FROM_PERCENTILES)]
    return plain if any(re.search("percentile|quantile", column.words) for column in plain) else columns


def _is_counter(values: Floats) -> bool:
    return bool(values[0] in (0, 1) and (np.diff(values) == 1).all())


def _is_one(total: float | Floats) -> bool:
    return bool(np.abs(total - 1) < _SUM_ERROR)


def _names_delays(column: Column) -> bool:
    return column.says_delay or column.says(_BIN, _LOWER, _UPPER)


def _cumulative(values: Floats, words: str) -> Floats | None:
    """The share up to each row, if the values rise to their total, or fall from it."""
    steps, top, is_named = np.diff(values), values.max(), bool(_CUMULATIVE.search(words))
    if top <= 1 + _ROUNDING:
        total = 1.0
    elif 90 <= top <= 100 * (1 + _ROUNDING) and "count" not in words:  # In percent.
        total = 100.0
    else:
        total = top if is_named else np.inf
    if top <= 0 or values.min() < 0 or not (is_named or top > _NEARLY_ALL * total):
        return None
    if (steps >= 0).all():
        return np.minimum(values / total, 1)
    return (1 - values / total).clip(0) if (steps <= 0).all() else None


def _kind_of(axis: Column, weight: Column) -> str | None:
    """One of "histogram" and "cdf" where that is plain, "unclear" where it may be, and None for samples."""
    delays, weights, words = axis.values, weight.values, weight.words
    is_rising, is_named = bool((np.diff(delays) >= 0).all()), bool(_WEIGHT.search(words))
    if _CUMULATIVE.search(words):
        return "unclear" if _cumulative(weights[np.lexsort((weights, delays))], words) is None else "cdf"
    if (weight.says_delay and not is_named) or weights.min() < 0 or np.ptp(weights) == 0 or weight.unit:
        return None
    if _is_counter(weights) and not (is_named and is_rising):
        return None
    has_shape, top = is_rising and len(delays) >= _LEAST_ROWS, weights.max()
    are_percent = _is_one(weights.sum() / 100)
    sum_to_one = has_shape and (are_percent or _is_one(weights.sum()) or _is_one(weights[:-1] @ np.diff(delays)))
    if has_shape and not sum_to_one and _cumulative(weights, words) is not None:
        return "cdf" if top <= 1 + _ROUNDING and np.ptp(weights) > _LEAST_SPAN else "unclear"
    if is_named or (is_rising and _names_delays(axis) and (_MAYBE_WEIGHT.search(words) or sum_to_one)):
        return "histogram" if len(set(delays)) == len(delays) and not _is_counter(weights) else "unclear"
    if not has_shape:
        return None
    # A histogram has one hump, or a few, and dies away. A series of delays has a floor.
    is_smooth = np.abs(np.diff(weights)).sum() < _MOST_TRAVEL * top
    is_hump = is_smooth and weights[-1] <= _LOW * top and (weights > _LOW * top).sum() > 2
    if sum_to_one and weights.min() <= _LOW * top:
        return "histogram" if is_hump and not are_percent else "unclear"
    return "unclear" if is_hump and (weights.min() <= _EMPTY * top or not _is_counter(delays)) else None


def _bins(words: str, delays: Floats, weights: Floats, ends: Floats | None) -> tuple[Floats, Floats, str]:
    """The two edges of each bin, and how they were taken. `ends` are the upper ones, if a second column has them."""
    if ends is not None:
        return delays, ends, "between their two edges"
    gaps = np.diff(delays) if len(delays) > 1 else np.maximum(delays, 1e-9) * 1e-9
    if _UPPER.search(words):
        return np.append(max(delays[0] - gaps[0], 0), delays[:-1]), delays, "that end at the given delays"
    if _LOWER.search(words) or (weights[-1] == 0 and not re.search("cent|mid", words)):
        return delays, np.append(delays[1:], delays[-1] + gaps[-1]), "that start at the given delays"
    how = "that are centred on the given delays"
    if np.ptp(gaps) > 0 and np.ptp(np.diff(np.log(delays.clip(1e-300)))) < _SAME_SHAPE:
        # Logarithmic bins have no empty ones between.
        before, after = delays[0] ** 2 / delays[1], delays[-1] ** 2 / delays[-2]
        edges = np.sqrt(np.append(before, delays) * np.append(delays, after))
        return edges[:-1], edges[1:], how
    return (delays - gaps.min() / 2).clip(0), delays + gaps.min() / 2, how


def _as_law(kind: str, axis: Column, weight: Column, upper: Column | None, options: Options) -> Recording:
    order = np.lexsort((weight.values, axis.values))
    delays, weights, label, notes = axis.values[order], weight.values[order], weight.label, []
    if delays[0] < 0 or weights.min() < 0 or not weights.any():
        raise InputError(f"a {kind} needs delays and weights from 0 up; check columns {axis.label} and {label}.")
    if kind == "histogram":
        if (np.diff(delays) == 0).any():
            raise InputError(f"a histogram has each delay once, and column {axis.label} repeats some; give one.")
        low, high, how = _bins(axis.words, delays, weights, upper.values[order] if upper else None)
        has_unit_area = _is_one(weights[:-1] @ np.diff(delays)) and not _is_one(weights.sum())
        mass = weights * (high - low) if has_unit_area or re.search("pdf|density", weight.words) else weights
        below = np.append(0.0, np.cumsum(mass)) / mass.sum()
        edges, shares = np.column_stack([low, high]).ravel(), np.column_stack([below[:-1], below[1:]]).ravel()
        what = f"a histogram, with weights in column {label} and bins {how}"
    else:
        if (cdf := _cumulative(weights, f"cdf {weight.words}")) is None:
            raise InputError(f"column {label} neither rises nor falls with the delay, so it is no cdf.")
        edges, shares, what = np.r_[delays[0], delays, delays[-1]], np.r_[0.0, cdf, 1.0], f"a cdf, in column {label}"
        if cdf[0] > _LOW:
            notes.append(f"the cdf starts at {cdf[0]:.3g}, and all of that is put at its first delay")
        if cdf[-1] < 1 - _ROUNDING / 2:
            notes.append(f"the cdf ends at {cdf[-1]:.4g}; the rest is put at its last delay. If it is lost, set loss")
    kept = slice(np.flatnonzero(shares == 0)[-1], np.flatnonzero(shares >= shares[-1])[0] + 1)
    edges = np.maximum.accumulate(edges[kept])
    edges = edges + 1e-12 * max(edges[-1], 1e-9) * np.arange(len(edges))  # A jump becomes a steep ramp.
    if not options.kind:
        notes.append(f"it is read as {what}. To confirm that, or not, set {_SETTLE}")
    survival = 1 - shares[kept] / shares[-1]
    return Recording(edges, None, axis.unit, column=label, notes=tuple(notes), kind=kind, survival=survival)


def _axis(table: list[Column]) -> Column:
    """The column of delays: by its name, or else the first; of two edges, the lower."""
    unweighted = [column for column in table if not column.says(_WEIGHT, _CUMULATIVE)]
    if by_name := [column for column in unweighted if _names_delays(column)]:
        return next((column for column in by_name if _upper_edges(column, table)), by_name[0])
    first = (unweighted or table)[0]
    are_shares = len(table) == 2 and not first.name and first.values.max() == 1 != table[1].values.max()
    return table[1] if are_shares and table[1].is_sorted else first


def _upper_edges(axis: Column, table: list[Column]) -> Column | None:
    above = (column for column in table if len(axis.values) > 2 and (column.values > axis.values).all())
    return next((column for column in above if np.allclose(column.values[:-1], axis.values[1:])), None)


def _law_in(table: list[Column], layout: Layout, options: Options) -> Recording | None:
    """The law in these columns, which have all their values. `column` may name its delays or its weights."""
    if len(table) != 2:
        table = [column for column in table if _names_delays(column) or not _is_counter(column.values)]
    axis = _axis(table) if table else None
    upper = axis and _upper_edges(axis, table)
    weights = [column for column in table if column is not axis and column is not upper]
    if axis is None or not weights:
        if options.kind:
            raise InputError(f"a {options.kind} needs a column of delays and one of weights.")
        return None
    wanted = None if options.column is None or " - " in str(options.column) else named(layout.columns, options.column)
    by_name = [column for column in weights if column.says(_WEIGHT, _CUMULATIVE)]
    weights = [column for column in weights if wanted and column.index == wanted.index] or by_name or weights
    if options.kind:  # Among several columns, the names tell which are of that kind.
        is_cdf = options.kind == "cdf"
        weights = [column for column in weights if column.says(_CUMULATIVE) == is_cdf] or weights
    laws = [(kind, column) for column in weights if (kind := options.kind or _kind_of(axis, column))]
    if not laws:
        return None
    kind, weight = next(((kind, column) for kind, column in laws if kind != "unclear"), laws[0])
    if kind == "unclear":
        either = f"holds delays, or the weights of a histogram or cdf over column {axis.label}"
        raise InputError(f"it is not clear whether column {weight.label} {either}. Settle it with {_SETTLE}.")
    # Counts beside their shares or their sums are one law. Two laws need a choice.
    alike = [column for other_kind, column in laws if other_kind == kind]
    shapes = [column.values / column.values.max(initial=1e-300) for column in alike]
    if not all(np.allclose(shape, shapes[0], atol=_SAME_SHAPE) for shape in shapes):
        raise Several("it has several laws.", "column", [column.label for column in alike])
    return _as_law(kind, axis, weight, upper, options)
