"""Tables that hold a law and not its samples: histograms, and cumulative distribution functions."""

import re

import numpy as np

from aoi_env.base.arrays import Floats
from aoi_env.base.errors import InputError
from aoi_env.traces.recording import Options, Recording
from aoi_env.traces.tables.choice import named
from aoi_env.traces.tables.columns import Column, Layout

_CUMULATIVE = re.compile(r"\b[ce]?cdf\b|\bcum|survival|percentile|quantile|exceed|累[计积]")
_WEIGHT = re.compile(
    r"\b(counts?|freq|frequency|prob|probability|pdf|pmf|density|weight|occurrences|histogram)\b|haufigkeit|anzahl|频[数率]|概率"
)
_MAYBE_WEIGHT = re.compile(
    r"\b(n|num|number|samples|packets|share|fraction|percent|percentage|pct|proportion|ratio|hits)\b"
)
_BIN = re.compile(
    r"\b(bins?|bucket|edge|low|lower|left|from|start|min|le|high|upper|right|to|end|max|cent(er|re)|mid)\b"
)
_UPPER, _LOWER = (
    re.compile(r"\b(le|high|upper|right|to|end|max)\b"),
    re.compile(r"\b(low|lower|left|from|start|min|edge)\b"),
)
_SETTLE = 'kind = "histogram", "cdf" or "samples" (--kind on the command line)'
MAX_COLUMNS = 12


def may_be_law(layout: Layout, options: Options) -> bool:
    """A quick look at the first rows, which spares most tables of samples a longer one."""
    if options.kind:
        return options.kind != "samples"
    columns = layout.columns
    if not 2 <= len(columns) <= MAX_COLUMNS or any(each.is_timestamp for each in columns):
        return False
    return any(each.is_sorted or _WEIGHT.search(each.words) for each in columns)


def _is_counter(values: Floats) -> bool:
    return bool(values[0] in (0, 1) and (np.diff(values) == 1).all())


def _cumulative(values: Floats, words: str) -> Floats | None:
    """The share up to each row, if the values rise to their total, or fall from it."""
    steps, top, is_named = np.diff(values), values.max(), bool(_CUMULATIVE.search(words))
    total = (
        1.0 if top <= 1.001 else 100.0 if 90 <= top <= 100.1 and "count" not in words else top if is_named else np.nan
    )
    if not (top > 0 and values.min() >= 0 and (is_named or top > 0.98 * total)):
        return None
    return (
        np.minimum(values / total, 1)
        if (steps >= 0).all()
        else (1 - values / total).clip(0)
        if (steps <= 0).all()
        else None
    )


def _kind_of(delay: Column, weight: Column, x: Floats, y: Floats) -> str | None:
    """ "histogram" or "cdf" where that is plain, "unclear" where it may be, and None for samples."""
    is_rising, words = bool((np.diff(x) >= 0).all()), weight.words
    if weight.says_delay and not (_WEIGHT.search(words) or _CUMULATIVE.search(words)):
        return None
    if _CUMULATIVE.search(words):
        return "cdf" if _cumulative(y[np.lexsort((y, x))], words) is not None else "unclear"
    if y.min() < 0 or np.ptp(y) == 0 or weight.unit or (_is_counter(y) and not (_WEIGHT.search(words) and is_rising)):
        return None
    sums = [y.sum(), y.sum() / 100, y[:-1] @ np.diff(x)] if is_rising and len(x) >= 5 else []
    is_whole, is_cdf = (
        any(abs(each - 1) < 0.005 for each in sums),
        is_rising and len(x) >= 5 and _cumulative(y, words) is not None,
    )
    if is_cdf and not is_whole:
        return "cdf" if y.max() <= 1.001 and abs(y[0] - y[-1]) > 0.7 else "unclear"
    if _WEIGHT.search(words) or (
        is_rising and (delay.says_delay or _BIN.search(delay.words)) and (_MAYBE_WEIGHT.search(words) or is_whole)
    ):
        return "histogram" if len(set(x)) == len(x) and not _is_counter(y) else "unclear"
    if not is_rising or len(x) < 5:
        return None
    # A histogram has one hump, or a few, and dies away. A series of delays has a floor.
    is_hump = y[-1] <= 0.1 * y.max() and np.abs(np.diff(y)).sum() < 5 * y.max() and (y > 0.1 * y.max()).sum() >= 3
    if is_whole and y.min() <= 0.1 * y.max():
        return "histogram" if is_hump and abs(sums[1] - 1) >= 0.005 else "unclear"
    return "unclear" if is_hump and (y.min() <= 0.02 * y.max() or not _is_counter(x)) else None


def _histogram(
    delay: Column, x: Floats, y: Floats, uppers: Floats | None, is_density: bool
) -> tuple[Floats, Floats, str]:
    """The corners of the law, the share up to each, and how the bins were taken."""
    gaps = np.diff(x) if len(x) > 1 else np.maximum(x, 1e-9) * 1e-9
    if uppers is not None:
        low, high, how = x, uppers, "between their two edges"
    elif _UPPER.search(delay.words):
        low, high, how = np.append(max(x[0] - gaps[0], 0), x[:-1]), x, "that end at the given delays"
    elif _LOWER.search(delay.words) or (y[-1] == 0 and not re.search("cent|mid", delay.words)):
        low, high, how = x, np.append(x[1:], x[-1] + gaps[-1]), "that start at the given delays"
    else:
        low, high, how = (x - gaps.min() / 2).clip(0), x + gaps.min() / 2, "that are centred on the given delays"
        if (
            np.ptp(gaps) > 0 and np.ptp(np.diff(np.log(x.clip(1e-300)))) < 0.01
        ):  # Logarithmic bins have no empty ones between.
            edges = np.sqrt(np.append(x[0] ** 2 / x[1], x) * np.append(x, x[-1] ** 2 / x[-2]))
            low, high = edges[:-1], edges[1:]
    mass = y * (high - low) if is_density else y
    shares = np.append(0.0, np.cumsum(mass)) / mass.sum()
    return np.column_stack([low, high]).ravel(), np.column_stack([shares[:-1], shares[1:]]).ravel(), how


def _as_law(
    kind: str, delay: Column, weight: Column, table: dict[int, Floats], upper: Column | None, options: Options
) -> Recording:
    order = np.lexsort((table[weight.index], table[delay.index]))
    x, y, notes = table[delay.index][order], table[weight.index][order], []
    if x[0] < 0 or y.min() < 0 or not y.any():
        raise InputError(
            f"a {kind} needs delays and weights from 0 up; check columns {delay.label} and {weight.label}."
        )
    if kind == "histogram":
        if (np.diff(x) == 0).any():
            raise InputError(
                f"a histogram has each delay once, and column {delay.label} repeats some; give one histogram."
            )
        is_density = bool(re.search("pdf|density", weight.words)) or abs(y[:-1] @ np.diff(x) - 1) < 0.005 < abs(
            y.sum() - 1
        )
        edges, shares, how = _histogram(delay, x, y, table[upper.index][order] if upper else None, bool(is_density))
        what = f"a histogram, with weights in column {weight.label} and bins {how}"
    else:
        if (found := _cumulative(y, f"cdf {weight.words}")) is None:
            raise InputError(f"column {weight.label} neither rises nor falls with the delay, so it is no cdf.")
        edges, shares, what = np.r_[x[0], x, x[-1]], np.r_[0.0, found, 1.0], f"a cdf, in column {weight.label}"
        notes += [f"the cdf starts at {found[0]:.3g}, and all of that is put at its first delay"] * int(found[0] > 0.1)
        notes += [
            f"the cdf ends at {found[-1]:.4g}, and the rest is put at its last delay; if that is loss, set loss"
        ] * int(found[-1] < 0.9995)
    kept = slice(np.flatnonzero(shares == 0)[-1], np.flatnonzero(shares >= shares[-1])[0] + 1)
    edges = np.maximum.accumulate(edges[kept])
    edges = edges + 1e-12 * max(edges[-1], 1e-9) * np.arange(len(edges))  # A jump becomes a steep ramp.
    notes += [] if options.kind else [f"it is read as {what}. To confirm that, or not, set {_SETTLE}"]
    survival = 1 - shares[kept] / shares[-1]
    return Recording(edges, None, delay.unit, column=weight.label, notes=tuple(notes), kind=kind, survival=survival)


def read_law(layout: Layout, table: dict[int, Floats], options: Options) -> Recording | None:
    """The law in these columns of numbers; None if they are samples. `column` may name its delays or its weights."""
    columns = [each for each in layout.columns if len(table.get(each.index, ()))]
    columns = [
        each
        for each in columns
        if len(columns) == 2 or each.says_delay or _BIN.search(each.words) or not _is_counter(table[each.index])
    ]
    if len(columns) < 2:
        if options.kind:
            raise InputError(f"a {options.kind} needs a column of delays and one of weights.")
        return None
    axes = [
        c
        for c in columns
        if (c.says_delay or _BIN.search(c.words)) and not (_WEIGHT.search(c.words) or _CUMULATIVE.search(c.words))
    ]
    delay = next(
        iter(axes + [c for c in columns if not (_WEIGHT.search(c.words) or _CUMULATIVE.search(c.words))] + columns)
    )
    if (
        not delay.name
        and len(columns) == 2
        and table[delay.index].max() == 1 != table[columns[1].index].max()
        and columns[1].is_sorted
    ):
        delay = columns[1]  # Shares first, and then their delays.
    x = table[delay.index]
    upper = next(
        (
            c
            for c in columns
            if c is not delay and (table[c.index] > x).all() and np.allclose(table[c.index][:-1], x[1:]) and len(x) > 2
        ),
        None,
    )
    weights = [each for each in columns if each not in (delay, upper)]
    if (
        options.column is not None
        and " - " not in str(options.column)
        and (wanted := named(layout.columns, options.column)) in weights
    ):
        weights = [wanted]
    if options.kind:  # Among several columns, the names tell which are of that kind.
        weights = [c for c in weights if bool(_CUMULATIVE.search(c.words)) == (options.kind == "cdf")] or weights
    kinds = {each.index: options.kind or _kind_of(delay, each, x, table[each.index]) for each in weights}
    found = [each for each in weights if kinds[each.index]]
    if not found:
        return None
    if all(kinds[each.index] == "unclear" for each in found):
        raise InputError(
            f"it is not clear whether column {found[0].label} holds delays, or the weights of a histogram or cdf over "
            f"column {delay.label}. Settle it with {_SETTLE}."
        )
    found = [each for each in found if kinds[each.index] != "unclear"]
    # Counts beside their shares or their sums are one law. Two laws need a choice.
    alike = [each for each in found if kinds[each.index] == kinds[found[0].index]]
    shapes = [table[each.index] / table[each.index].max(initial=1e-300) for each in alike]
    if not all(np.allclose(shape, shapes[0], atol=0.01) for shape in shapes):
        raise InputError(
            f"it has several laws. The choices are {', '.join(c.label for c in alike)}; name one as the column."
        )
    return _as_law(kinds[found[0].index] or "", delay, found[0], table, upper, options)
