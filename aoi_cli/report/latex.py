"""The report's main table as LaTeX, to `\\input` in a paper. It needs no package, and users' text stays text."""

import math
import re
import statistics
import unicodedata
from collections.abc import Iterable, Iterator
from typing import Any

from aoi_cli.scores import LEAST_SHOWN, WORTH_SHOWING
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
_SIDE_BY_SIDE = 3  # Scenarios. One page then holds both suites that have references.
_COLUMNS = r"@{}p{0.28\linewidth}" + r"p{0.22\linewidth}" * _SIDE_BY_SIDE + "@{}"
_BREAK = re.compile(r"(?<=[_=/:])(?=.)|(?<=-)(?=[^-])")  # Where a word may be broken at the end of a line.
_LONGEST_PIECE = 14  # A longer one would run into the next column, so it may be broken anywhere.
_LIGATURE = re.compile(r"([-',])(?=\1)")  # TeX would set -- as one dash.
_RULES = "".join(rf"\providecommand{{\{name}rule}}{{\hline}}" for name in ("top", "mid", "bottom"))


def _character(char: str) -> str:
    if char in _ESCAPES or char.isascii():
        return _ESCAPES.get(char, char)
    parts = unicodedata.normalize("NFD", char)
    letter, mark = parts[0], parts[1:]
    if letter.isascii() and mark in _ACCENTS:
        return rf"\{_ACCENTS[mark]}{{{letter}}}"
    return f"(U+{ord(char):04X})"  # pdfLaTeX would stop at it.


def _word(word: str) -> str:
    parts = _BREAK.split(word)
    pieces = (part[start : start + _LONGEST_PIECE] for part in parts for start in range(0, len(part), _LONGEST_PIECE))
    return r"\allowbreak{}".join(_LIGATURE.sub(r"\1{}", "".join(map(_character, piece))) for piece in pieces)


def escaped(text: str) -> str:
    return " ".join(map(_word, unicodedata.normalize("NFC", plain(text)).split(" ")))


def _percent(gap: float) -> str:
    return "--" if math.isnan(gap) else r"$\infty$" if math.isinf(gap) else f"${100 * gap:.2f}$"


def _plus_or_minus(half_width: float) -> str:
    return rf"$\pm {100 * max(half_width, LEAST_SHOWN):.2f}$"


def _span(low: float, high: float) -> str:
    return "--" if math.isnan(low) else f"{_percent(low)} to {_percent(high)}"


def _line(name: str, *cells: object) -> str:
    """`name` and the cells are LaTeX. In a column of the kind p, the usual end of a line would not end the row."""
    set_right = (rf"\raggedleft {cell}\strut" for cell in cells)
    return " & ".join([rf"\raggedright\hangindent=1em {name}\strut", *set_right]) + r" \tabularnewline"


def _small(*asides: str) -> str:
    return rf" {{\scriptsize {', '.join(asides)}}}" if asides else ""


def _seeds(*counts: int) -> str:
    """One count if they are alike, and otherwise each in turn."""
    shown = "/".join(map(str, counts if len({*counts}) > 1 else counts[:1]))
    return "1 seed" if shown == "1" else f"{shown} seeds"


def _failures(row: dict[str, Any]) -> list[str]:
    return [f"{row[key]}~{key.replace('_', ' ')}" for key in ("diverged", "over_budget") if row[key]]


def _cell(section: dict[str, Any], name: str) -> str:
    """Gaps from a best known policy change when a better one is found, so there the costs are given too."""
    row = next((row for row in section["rows"] if row["method"] == name), None)
    if row is None:
        return "--"
    if math.isnan(row["median_gap"]):
        return "--" + _small("see below", *_failures(row))
    asides = [rf"\mbox{{({_span(row['best_gap'], row['worst_gap'])})}}"] if row["seeds"] > 1 else []
    if math.isfinite(row["median_gap"]) and row["gap_ci95"] > 0:
        asides.insert(0, _plus_or_minus(row["gap_ci95"]))
    if section["reference"].kind != "optimum":
        asides.append(f"cost~{figure(row['median_cost'])}")
    return _percent(row["median_gap"]) + _small(*asides, *_failures(row))


def _rule_cell(rules: dict[str, Any]) -> str:
    noise = [_plus_or_minus(rules["best_rule_gap_ci95"])] if rules["best_rule_gap_ci95"] >= WORTH_SHOWING else []
    return _percent(rules["best_rule_gap"]) + _small(*noise, f"({escaped(rules['best_rule'])})")


def _heading(section: dict[str, Any]) -> str:
    reference = section["reference"]
    origin = [] if reference.kind == "optimum" else [f"from the best known cost, {figure(reference.cost)}"]
    return rf"\textbf{{{escaped(section['name'])}}}{_small(*origin)}"


def _band(sections: list[dict[str, Any]], names: list[str], usual_seeds: int) -> Iterator[str]:
    """A few scenarios side by side, with a row for each method."""
    yield _line(r"\textbf{Median gap (\%)}", *map(_heading, sections))
    for name in names:
        if counts := [row["seeds"] for section in sections for row in section["rows"] if row["method"] == name]:
            seeds = "" if {*counts} == {usual_seeds} else _small(f"({_seeds(*counts)})")
            yield _line(escaped(name) + seeds, *(_cell(section, name) for section in sections))
    yield _line("best rule", *(_rule_cell(section["rows"][0]) for section in sections))
    yield r"\midrule"


def latex_table(
    names: list[str], sections: list[dict[str, Any]], overall: list[dict[str, Any]], remarks: Iterable[str]
) -> str:
    """`names` are the methods', in the order of the rows."""
    seeds = statistics.mode(row["seeds"] for section in sections for row in section["rows"])
    lines = [
        f"% From `aoi report`, format_version {FORMAT_VERSION}. With booktabs loaded, it has that package's rules.",
        rf"\begingroup\footnotesize\setlength{{\tabcolsep}}{{2pt}}{_RULES}",
        rf"\begin{{tabular}}{{{_COLUMNS}}}",
        r"\toprule",
    ]
    for start in range(0, len(sections), _SIDE_BY_SIDE):
        lines += _band(sections[start : start + _SIDE_BY_SIDE], names, seeds)
    lines.append(_line(r"\textbf{Interquartile mean}", "Runs", r"Gap (\%)", r"95\% interval"))
    for row in overall:
        part = [f"on {row['scenarios']} of {len(sections)} scenarios"] if row["scenarios"] < len(sections) else []
        runs = f"{row['runs']}{_small(*part, *_failures(row))}"
        lines.append(
            _line(escaped(row["method"]), runs, _percent(row["iqm_gap"]), _span(row["iqm_low"], row["iqm_high"]))
        )
    lines += [r"\bottomrule", r"\end{tabular}\par\smallskip", r"\scriptsize\raggedright"]
    key = (
        f"A median is over {_seeds(seeds)}, unless its row says otherwise. After ± comes the 95% interval of one "
        "seed's score. The best and the worst are in brackets."
    )
    lines += [rf"\hangindent=1em {escaped(remark)}\par" for remark in (key, *remarks)]
    return "\n".join([*lines, r"\endgroup", ""])
