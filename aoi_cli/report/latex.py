"""The report's main table as LaTeX, to `\\input` in a paper. It needs no package, and users' text stays text."""

import math
import re
import statistics
import unicodedata
from collections.abc import Iterator
from typing import Any

from aoi_cli.report.remarks import is_within_budget
from aoi_cli.scores import LEAST_SHOWN
from aoi_cli.sheets import FORMAT_VERSION
from aoi_cli.terminal import figure, plain

_ESCAPES = (
    {char: rf"\{char}" for char in "#$%&_{}"}
    | {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}", "`": r"\`{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", '"': r"\texttt{\char34}"}
    | {"ß": r"\ss{}", "ø": r"\o{}", "Ø": r"\O{}", "ł": r"\l{}", "Ł": r"\L{}", "ı": r"\i{}", "æ": r"\ae{}"}
    | {"–": "--{}", "—": "---{}", "×": r"$\times$", "±": r"$\pm$", "µ": r"$\mu$"}
    | {  # TeX has no omicron, and only those capitals that differ from Latin ones.
        char: rf"$\{name.lower() if char.islower() else name.title()}$"
        for char in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
        for name in [unicodedata.name(char).split()[-1].replace("LAMDA", "LAMBDA")]
    }
)
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327", "`'^~=u.\"rHvc", strict=True)
)
# The columns of gaps that fit side by side on a narrow page: under short headings, and under any others.
_MOST_COLUMNS, _SHORT_HEADING, _FEWER_COLUMNS = 7, 9, 5
_NAME_WIDTH, _GAPS_WIDTH, _WIDEST_COLUMN = 0.2, 0.798, 0.2  # As shares of the line.
_BREAK = re.compile(r"(?<=[_=/:])(?=.)|(?<=-)(?=[^-])")  # Where a word may be broken at the end of a line.
_LONGEST_PIECE = 14  # A longer one would run into the next column, so it may be broken anywhere.
_LIGATURE = re.compile(r"([-',])(?=\1)")  # TeX would set -- as one dash.
_RULES = "".join(rf"\providecommand{{\{name}rule}}{{\hline}}" for name in ("top", "mid", "bottom"))
# Sets the type in a size of #1 points, and defines a score's half-width in #2 and the second line of a cell in #3.
_SIZES = (
    r"\def\aoisizes#1#2#3{\fontsize{#1}{#1}\linespread{1.12}\selectfont"
    r"\def\aoinoise##1{\allowbreak\,{\fontsize{#2}{#1}\selectfont$\pm$##1}}"
    r"\def\aoibelow##1{\par{\fontsize{#3}{#1}\selectfont ##1}}}"
)
_NARROW_LINE = "420pt"  # On a page with a shorter line, a table of many columns is set a point smaller.


def _character(char: str) -> str:
    if char in _ESCAPES or char.isascii():
        return _ESCAPES.get(char, char)
    parts = unicodedata.normalize("NFD", char)
    letter, mark = parts[0], parts[1:]
    if letter.isascii() and mark in _ACCENTS:
        return rf"\{_ACCENTS[mark]}{{{letter}}}"
    return rf"(U+{ord(char):04X})\allowbreak{{}}"  # pdfLaTeX would stop at it.


def _word(word: str) -> str:
    parts = _BREAK.split(word)
    pieces = (part[start : start + _LONGEST_PIECE] for part in parts for start in range(0, len(part), _LONGEST_PIECE))
    return r"\allowbreak{}".join(_LIGATURE.sub(r"\1{}", "".join(map(_character, piece))) for piece in pieces)


def escaped(text: str) -> str:
    return " ".join(map(_word, unicodedata.normalize("NFC", plain(text)).split(" ")))


def _percent(gap: float, mark: str = "") -> str:
    if not math.isfinite(gap):
        return "--" if math.isnan(gap) else r"$\infty$"
    number = f"${100 * gap:.2f}$"
    return {"best": rf"{{\boldmath{number}}}", "tied": rf"\underline{{{number}}}"}.get(mark, number)


def _with_noise(gap: float, mark: str, half_width: float) -> str:
    noise = rf"\aoinoise{{{100 * max(half_width, LEAST_SHOWN):.2f}}}" if math.isfinite(gap) and half_width > 0 else ""
    return _percent(gap, mark) + noise


def _span(low: float, high: float) -> str:
    return _percent(low) + (" to " if low < 0 else "--") + _percent(high)


def _line(name: str, *cells: str) -> str:
    """`name` and the cells are LaTeX. In a column of the kind p, the usual end of a line would not end the row."""
    centered = (rf"\centering {cell}\strut" for cell in cells)
    return " & ".join([rf"\raggedright\hangindent 1em {name}\strut", *centered]) + r" \tabularnewline[2pt]"


def _below(*asides: str) -> str:
    return rf"\aoibelow{{{', '.join(asides)}}}" if asides else ""


def _failures(row: dict[str, Any]) -> list[str]:
    return [f"{row[key]} {key.replace('_', ' ')}" for key in ("diverged", "over_budget") if row[key]]


def _cell(section: dict[str, Any], row: dict[str, Any]) -> str:
    """Gaps from a best known policy change when a better one is found, so there the costs are given too."""
    if math.isnan(row["median_gap"]):
        return "--" + _below("no figure", *_failures(row))
    asides = [_span(row["best_gap"], row["worst_gap"])] if row["seeds"] > 1 else []
    if section["reference"].kind != "optimum":
        asides.append(f"cost {figure(row['median_cost'])}")
    return _with_noise(row["median_gap"], row["mark"], row["gap_ci95"]) + _below(*asides, *_failures(row))


def _scenario_column(section: dict[str, Any], names: list[str]) -> list[str]:
    """Its heading, a cell for each method, and one for the best rule."""
    reference, rules = section["reference"], section["rows"][0]
    origin = [] if reference.kind == "optimum" else [f"from the best known cost, {figure(reference.cost)}"]
    cells = {row["method"]: _cell(section, row) for row in section["rows"]}
    rule = _with_noise(rules["best_rule_gap"], section["rule_mark"], rules["best_rule_gap_ci95"])
    heading = escaped(section["name"]) + _below(*origin)
    return [heading, *(cells.get(name, "--") for name in names), rule + _below(escaped(rules["best_rule"]))]


def _mean_column(overall: list[dict[str, Any]], names: list[str], scenarios: int) -> list[str]:
    cells = {}
    for row in overall:
        asides = [] if math.isnan(row["iqm_low"]) else [_span(row["iqm_low"], row["iqm_high"])]
        asides += [f"on {row['scenarios']} of {scenarios}"] if row["scenarios"] < scenarios else []
        cells[row["method"]] = _percent(row["iqm_gap"]) + _below(*asides)
    return ["IQM", *(cells[name] for name in names), ""]


def _conditions(rows: list[dict[str, Any]]) -> Iterator[str]:
    """What a comparison of these runs must take into account."""
    seeds = " or ".join(map(str, sorted({row["seeds"] for row in rows})))
    yield "1 seed" if seeds == "1" else f"{seeds} seeds"
    steps = {row["budget"] if is_within_budget(row["steps"], row["budget"]) else row["steps"] for row in rows}
    yield " or ".join(sorted(f"{count:,}" if count else "an unknown number of" for count in steps)) + " steps"
    yield "told the reference's cost" if any(row["told_optimum"] for row in rows) else ""
    yield "given the belief" if any(row["knowledge"] == "belief" for row in rows) else ""


def latex_table(names: list[str], sections: list[dict[str, Any]], overall: list[dict[str, Any]], page: str) -> str:
    """`names` are the methods', in the order of the rows. `page` names the report's page, which has the other notes."""
    rows = [row for section in sections for row in section["rows"]]
    conditions = {name: [*_conditions([row for row in rows if row["method"] == name])] for name in names}
    seeds, steps, *_ = map(statistics.mode, zip(*conditions.values(), strict=True))
    labels = ["Gap (\\%)"]
    for name in names:
        unusual = [words for words in conditions[name] if words not in (seeds, steps) and words not in name]
        labels.append(escaped(f"{name} ({', '.join(unusual)})" if unusual else name))
    labels.append("best rule")
    columns = [*(_scenario_column(section, names) for section in sections), _mean_column(overall, names, len(sections))]
    is_short = all(len(word) <= _SHORT_HEADING for section in sections for word in _BREAK.split(section["name"]))
    side_by_side = math.ceil(len(columns) / math.ceil(len(columns) / (_MOST_COLUMNS if is_short else _FEWER_COLUMNS)))
    widths = [_NAME_WIDTH, *[min(_GAPS_WIDTH / side_by_side, _WIDEST_COLUMN)] * side_by_side]
    narrow_line = _NARROW_LINE if len(columns) > _FEWER_COLUMNS else "0pt"
    lines = [
        f"% From `aoi report`, format_version {FORMAT_VERSION}. With booktabs loaded, it has that package's rules.",
        rf"\begingroup\setlength{{\tabcolsep}}{{0pt}}{_RULES}",
        _SIZES,
        rf"\aoisizes867\ifdim\linewidth\string<{narrow_line}\aoisizes756\fi",
        r"\begin{tabular}{" + "".join(rf"p{{{width:.4f}\linewidth}}" for width in widths) + "}",
    ]
    for start in range(0, len(columns), side_by_side):
        heading, *of_methods, of_rule = zip(labels, *columns[start : start + side_by_side], strict=True)
        lines += [r"\midrule" if start else r"\toprule", _line(*heading), r"\midrule"]
        lines += [_line(*cells) for cells in of_methods if any(cell != "--" for cell in cells[1:])] + [_line(*of_rule)]
    notes = (
        rf"Medians of {seeds} after {steps}, unless a row says otherwise; $\pm$ one score's 95\% interval; below, the "
        r"range. \textbf{Bold}: the lowest. \underline{Underlined}: no other is clearly lower. IQM: interquartile "
        r"mean, with its 95\% interval."
    )
    lines += [
        r"\bottomrule",
        r"\end{tabular}\par\smallskip",
        rf"\fontsize{{7}}{{7}}\selectfont\raggedright {notes}\par",
    ]
    return "\n".join([*lines, f"% {escaped(page)} has each method's settings, and any cautions.", r"\endgroup", ""])
