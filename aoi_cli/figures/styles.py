"""The colour and the dashes that stand for a policy or a method. No two in a figure share either."""

from collections.abc import Iterable
from colorsys import hsv_to_rgb
from itertools import count
from typing import Any

from baselines import RULES

Styles = dict[str, dict[str, Any]]  # For each name, keywords of matplotlib's `plot`.

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#000000"]
# Their yellow is too pale for a line, and black is the optimum's. So lines go on with a grey and some of Paul Tol's.
_LINE_COLOURS = (*COLOURS[:6], "#7F7F7F", "#882255", "#999933", "#332288")
_HUE_STEP = 0.382  # The golden angle, as a share of the colour wheel. It keeps any further colours apart.
_DASHES, _DOT, _SPACE = (4, 1, 9), 1, 1.3  # In widths of the line.


def _style(number: int) -> dict[str, Any]:
    """The first line is solid. The others have a dash of one of a few lengths, and more and more dots after it."""
    is_listed = number < len(_LINE_COLOURS)
    colour = _LINE_COLOURS[number] if is_listed else hsv_to_rgb(number * _HUE_STEP % 1, 0.9, 0.65)
    dots, length = divmod(number - 1, len(_DASHES))
    pattern = (_DASHES[length], _SPACE, *(_DOT, _SPACE) * dots)
    if dots and pattern[0] == _DOT:  # Dots after a dot would look like any other dotted line, so they come in groups.
        pattern = (*pattern[:-1], _DASHES[0])
    return {"color": colour, "linestyle": (0, pattern) if number else "-"}


def line_styles(names: Iterable[str]) -> Styles:
    """The optimum is black, and each rule has the same style in every figure. Other names take those that are left."""
    plain_names = {name: name.removesuffix(" (informed)") for name in names}
    fixed = {name: _style(number) for number, name in enumerate(RULES) if name in plain_names.values()}
    left = (style for style in map(_style, count()) if style not in fixed.values())
    fixed["optimum"] = {"color": "black", "linestyle": "-"}
    return {name: fixed.get(plain_name) or next(left) for name, plain_name in plain_names.items()}
