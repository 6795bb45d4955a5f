"""The age curve with each route's packets under it, as a picture or as text."""

import sys
from collections import deque
from typing import TYPE_CHECKING, Any

import numpy as np

from aoi_env.base.errors import choose
from aoi_env.kernel.state import CopyState, Event
from aoi_env.spaces.task import RENDER_MODES, Task
from aoi_env.views.history import Moment, SamplePath, sample_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FATES = {  # Colour, marker and letter.
    "delivered": ("#009E73", "o", "o"),
    "preempted": ("#D55E00", "x", "x"),
    "discarded": ("#888888", "|", "/"),
    "in flight": ("#0072B2", ">", ">"),
}
_LOST = {"lost": ("#CC79A7", "s", "#")}  # In the paper's model, a lost packet is drawn as a slow one.
_SLANT = 0.35  # In routes. On a real network a route's packets overlap, so each runs down across its band.
_SHOWN_STEPS = 40
_BARS, _PLAIN_BARS = " ▁▂▃▄▅▆▇█", " __..==##"  # By the eighths of a line that they fill.


def draw_path(figure: "Figure", path: SamplePath, title: str, further_panels: int = 0) -> None:
    """The figure's axes are then the age, any further panels, which are left empty, any charge, and the packets."""
    from matplotlib.collections import LineCollection
    from matplotlib.lines import Line2D

    heights = [3, *[1.3] * (further_panels + (path.charges is not None)), 0.5 + 0.45 * path.routes]
    top, *panels, bottom = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    if path.charges is not None:
        panels[-1].fill_between(path.times, path.charges, facecolor="#F5D999", edgecolor="#E69F00")
        most = max(path.charges.max(), 1)
        panels[-1].set(ylabel="charge", yticks=[0, most], ylim=(0, 1.25 * most))
    fates, slant = (_FATES | _LOST, _SLANT) if path.known else (_FATES, 0.0)
    top.plot(path.times, path.ages, color="black", linewidth=1.2, label="true age")
    if path.known:
        top.plot(*path.known, color="#0072B2", linewidth=1, linestyle="--", label="age that the sender knows of")
        top.margins(y=0.25)  # The legend needs room above the curves.
        top.legend(loc="upper left", ncols=2, frameon=False)
    top.fill_between(path.times, path.ages, color="black", alpha=0.07)
    top.set(ylabel="age", ylim=(0, None))
    top.set_title(title, parse_math=False)
    for fate, (colour, marker, _) in fates.items():
        chosen = [packet[:3] for packet in path.packets if packet.fate == fate]
        routes, starts, ends = np.array(chosen).reshape(-1, 3).T
        lines = np.stack([[starts, ends], [routes - slant, routes + slant]]).T  # [packet, end, time or height]
        bottom.add_collection(LineCollection(list(lines), color=colour, linewidth=1 if slant else 3, alpha=0.55))
        bottom.plot(ends, routes + slant, marker, color=colour, markersize=4 if slant else 6)
    bottom.set_yticks(range(path.routes), [f"route {route + 1}" for route in range(path.routes)])
    bottom.set(xlabel="time", ylim=(path.routes - 0.4, -0.6))
    if path.times[-1] > path.times[0]:
        bottom.set_xlim(path.times[0], path.times[-1] + 0.01 * np.ptp(path.times))
    handles = [Line2D([], [], color=colour, marker=marker, label=fate) for fate, (colour, marker, _) in fates.items()]
    figure.legend(handles=handles, loc="lower center", ncols=len(fates), frameon=False)
    figure.subplots_adjust(left=0.11, right=0.98, top=0.92, bottom=0.2, hspace=0.08)


def write_path(path: SamplePath, width: int = 64, height: int = 6) -> str:
    start, span = path.times[0], np.ptp(path.times) or 1.0
    ages = np.interp(start + span * np.linspace(0, 1, width), path.times, path.ages)
    eighths = np.rint(ages / (path.ages.max() or 1.0) * height * 8).astype(int)
    fates, known = (_FATES | _LOST, f", known age {path.known[1][-1]:.4g}") if path.known else (_FATES, "")
    charge = "" if path.charges is None else f", charge {path.charges[-1]:g}"
    lines = [f"time {path.times[-1]:.4g}, age {path.ages[-1]:.4g}{known}{charge}"]
    for row in reversed(range(height)):
        label = {height - 1: f"{path.ages.max():.3g}", 0: "age 0"}.get(row, "")
        lines.append(f"{label:>8}|" + "".join(_BARS[level] for level in np.clip(eighths - 8 * row, 0, 8)))
    tracks = np.full((path.routes, width), " ")
    for packet in reversed(path.packets):  # Backwards, so that a packet's fate shows over the start of the next.
        first, last = (int(np.clip((time - start) / span, 0, 1) * (width - 1)) for time in packet[1:3])
        tracks[packet.route, first:last] = "-"
        tracks[packet.route, last] = fates[packet.fate][2]
    lines += [f" route {route + 1}|" + "".join(track) for route, track in enumerate(tracks)]
    return "\n".join([*lines, " " * 9 + "  ".join(f"{letter} {fate}" for fate, (*_, letter) in fates.items())]) + "\n"


def _print_in_any_encoding(text: str) -> None:
    try:
        _BARS.encode(getattr(sys.stdout, "encoding", None) or "utf-8")
    except UnicodeEncodeError:
        text = text.translate(str.maketrans(_BARS, _PLAIN_BARS))
    print(text)


class Viewer:
    """Remembers an env's last steps, and shows them in one render mode."""

    _replaced = "dropped"  # For pickles of earlier releases.

    def __init__(self, task: Task, mode: str, fps: int) -> None:
        self._mode, self._fps, self._title = choose("render_mode", mode, RENDER_MODES), fps, task.scenario.name
        self._replaced = task.scenario.networks[0].replaced
        self._moments: deque[Moment] = deque(maxlen=_SHOWN_STEPS)
        self._window: Any = None

    def record(self, state: CopyState, duration: float, event: int) -> None:
        if event == Event.RESET:
            self._moments.clear()
        time = self._moments[-1].time + duration if self._moments else 0.0
        self._moments.append(Moment(time, event, state.copy()))
        if self._mode == "human":
            self.render()

    def render(self) -> Any:
        if not self._moments:
            return None
        path = sample_path(list(self._moments), self._replaced)
        if self._mode == "ansi":
            return write_path(path)
        if self._mode == "human":
            return self._show(path)
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure

        canvas = FigureCanvasAgg(Figure(figsize=(6.4, 4), dpi=100))
        draw_path(canvas.figure, path, self._title)
        canvas.draw()
        return np.asarray(canvas.buffer_rgba())[..., :3].copy()

    def _show(self, path: SamplePath) -> None:
        from matplotlib import pyplot

        if self._window is None:
            self._window = pyplot.figure(figsize=(6.4, 4))
        self._window.clear()
        draw_path(self._window, path, self._title)
        if self._window.canvas.required_interactive_framework:
            pyplot.pause(1 / self._fps)
        else:  # Without a screen, the terminal is the window.
            _print_in_any_encoding(write_path(path))

    def close(self) -> None:
        if self._window is not None:
            from matplotlib import pyplot

            pyplot.close(self._window)
            self._window = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_window": None}
