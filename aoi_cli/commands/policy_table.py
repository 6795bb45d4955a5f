"""The optimum as a table: a row for each state of a grid, to be looked up without this package."""

import math
from typing import Any

import numpy as np

from aoi_env import Decisions, Solution, States
from aoi_env.base.arrays import Floats
from aoi_env.kernel.state import FIELDS, Kind
from aoi_env.spaces.task import Task

RULE = "round each number of the state to the nearest value in its column, and take that row"
_IDLE = -1.0  # In the place of an idle route's service age.
_TIME_COUNTS = (256, 180, 128, 90, 64, 45, 32, 22, 16, 11, 8)  # The first that fits the next two limits is used.
_MOST_CELLS, _MOST_ROWS = 3_000_000, 100_000
_CHANCES = np.arange(21) / 20


class PolicyTable:
    """It is a `Policy` too, which follows `RULE`."""

    def __init__(self, best: Solution) -> None:
        scenario, grid = best.scenario, best.on_grid.problem.axes
        self._mode = mode = Task(scenario, knowledge="belief" if scenario.longest_memory else "state").observations
        others: dict[str, Any] = {}  # In the order of the observation's columns.
        for name in mode.optional_fields:
            if FIELDS[name].kind is Kind.CHANCE:
                others |= {f"{name}_{route + 1}": _CHANCES for route in np.flatnonzero(mode.starts[name][:, 1])}
            else:
                others[name] = np.arange(int(mode.starts[name]) + 1)
        # The solver's nodes are dense where it matters. With one set for all times, no packet is rounded above the age.
        nodes = np.unique([float(f"{time:.4g}") for time in (*grid.ages, *grid.service_ages)])
        for count in _TIME_COUNTS:
            times = np.unique(np.quantile(nodes, np.linspace(0, 1, count), method="nearest"))
            packets = {f"service_age_{route + 1}": np.append(_IDLE, times) for route in range(mode.routes)}
            self._axes = {"age": times} | packets | others
            if math.prod(map(len, self._axes.values())) > _MOST_CELLS and count > _TIME_COUNTS[-1]:
                continue
            cells = np.stack(np.meshgrid(*self._axes.values(), indexing="ij"), axis=-1)
            age, service_age, rest = np.split(cells, [1, 1 + mode.routes], axis=-1)
            # A send or a delivery leaves some route fresh or idle. A unit of charge may come in any state.
            is_listed = (service_age <= age).all(axis=-1) & ((service_age <= 0).any(axis=-1) | bool(scenario.battery))
            if is_listed.sum() <= _MOST_ROWS:
                break
        self._row_at = is_listed.cumsum().reshape(is_listed.shape) - 1
        observed = [part[is_listed] for part in (age, service_age >= 0, service_age.clip(0), rest)]
        states, _, _ = mode.decode(np.hstack(observed))
        self._decisions = wait, activation = best.main_policy(states)
        sends = {f"send_{route + 1}": flags.astype(int) for route, flags in enumerate(activation.T)}
        columns = dict(zip(self._axes, cells[is_listed].T, strict=True)) | {"wait": wait} | sends
        columns["relative_value"] = best.relative_value(states)
        self.rows = [
            dict(zip(columns, row, strict=True))
            for row in zip(*(each.tolist() for each in columns.values()), strict=True)
        ]

    def __call__(self, states: States) -> Decisions:
        optional = (self._mode.to_columns(name, getattr(states, name)) for name in self._mode.optional_fields)
        keys: Floats = np.column_stack([states.age, np.where(states.busy, states.service_age, _IDLE), *optional])
        middles = ((axis[1:] + axis[:-1]) / 2 for axis in self._axes.values())
        rows = self._row_at[tuple(map(np.searchsorted, middles, keys.T))]
        return Decisions(self._decisions.wait[rows], self._decisions.activation[rows])
