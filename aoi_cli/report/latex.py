"""The report's main table as LaTeX, to `\\input` in a paper. It needs no package, and users' text stays text."""

import math
import re
import unicodedata
from collections.abc import Iterable, Iterator
from typing import Any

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
_LONGEST_WORD = 26  # A longer one would run into the next column, so it may be broken.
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
    pieces = (word[start : start + _LONGEST_WORD] for start in range(0, len(word), _LONGEST_WORD))
    return r"\allowbreak{}".join(_LIGATURE.sub(r"\1{}", "".join(map(_character, piece))) for piece in pieces)


def escaped(text: str) -> str:
    return " ".join(map(_word, unicodedata.normalize("NFC", plain(text)).split(" ")))


def _percent(gap: float) -> str:
    return "--" if math.isnan(gap) else r"$\infty$" if math.isinf(gap) else f"${100 * gap:.2f}$"


def _span(low: float, high: float) -> str:
    return "--" if math.isnan(low) else f"{_percent(low)} to {_percent(high)}"


def _line(name: str, *cells: object) -> str:
    return " & ".join([rf"\raggedright\hangindent=1em {escaped(name)}\strut", *map(str, cells)]) + r" \\"


def _heading(text: str) -> list[str]:
    return [r"\midrule", rf"\multicolumn{{4}}{{p{{0.9\linewidth}}}}{{\raggedright {text}}} \\"]


def _with_failures(name: str, row: dict[str, Any]) -> str:
    failures = [f"{row[key]} {key.replace('_', ' ')}" for key in ("diverged", "over_budget") if row[key]]
    return f"{name} ({', '.join(failures)})" if failures else name


def _scenario_lines(section: dict[str, Any]) -> Iterator[str]:
    """Gaps from a best known policy change when a better one is found, so there the costs are given too."""
    reference, rules = section["reference"], section["rules"]
    is_optimum = reference.kind == "optimum"
    origin = "" if is_optimum else f": gaps from the best known cost, {figure(reference.cost)}"
    yield from _heading(rf"\textbf{{{escaped(section['name'])}}}{origin}")
    for row in section["methods"]:
        name = _with_failures(row["name"], row) + ("" if is_optimum else f"; median cost {figure(row['median_cost'])}")
        spread = _span(row["best_gap"], row["worst_gap"]) if row["seeds"] > 1 else "--"
        yield _line(name, row["seeds"], _percent(row["median_gap"]), spread)
    yield _line(f"best rule: {rules['best_rule']}", "", _percent(rules["best_rule_gap"]), "")


def latex_table(sections: list[dict[str, Any]], overall: list[dict[str, Any]], remarks: Iterable[str]) -> str:
    lines = [
        f"% From `aoi report`, format_version {FORMAT_VERSION}. With booktabs loaded, it has that package's rules.",
        rf"\begingroup\small{_RULES}",
        r"\begin{tabular}{p{0.42\linewidth}rrr}",
        r"\toprule",
        r"Method & Seeds & Median gap (\%) & Best to worst \\",
        *(line for section in sections for line in _scenario_lines(section)),
        r"\midrule",
        r"\textbf{Interquartile mean} & Runs & Gap (\%) & 95\% interval \\",
    ]
    for row in overall:
        part = f" on {row['scenarios']} of {len(sections)} scenarios" if row["scenarios"] < len(sections) else ""
        interval = _span(row["iqm_low"], row["iqm_high"])
        lines.append(_line(_with_failures(row["method"] + part, row), row["runs"], _percent(row["iqm_gap"]), interval))
    lines += [r"\bottomrule", r"\end{tabular}\par\smallskip", r"\footnotesize\raggedright"]
    lines += [rf"\hangindent=1em {escaped(remark)}\par" for remark in remarks]
    return "\n".join([*lines, r"\endgroup", ""])
