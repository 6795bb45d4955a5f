import json
from pathlib import Path

import numpy as np
import pytest

from aoi_env import States, simulate, solve

QUICK, SLOW = ({"law": "exponential", "mean": mean, "shift": 0.2} for mean in (0.5, 3))
PLAIN = {"sampling_cost": 0.1, "transmission_cost": 0.1, "routes": [QUICK]}
SPELLS = {"law": "mixture", "memory": 10, "parts": [QUICK | {"weight": 0.5}, SLOW | {"weight": 0.5}]}
SCENARIOS = [
    "S3",
    pytest.param(PLAIN | {"battery": {"capacity": 2, "recharge_rate": 1}}, id="battery", marks=pytest.mark.slow),
    pytest.param(PLAIN | {"routes": [SPELLS]}, id="memory", marks=pytest.mark.slow),
]


def read_policy(table):
    """As the manual tells it, from the file alone."""
    names = table.dtype.names[: table.dtype.names.index("wait")]
    values = [np.unique(table[name]) for name in names]
    rows = {key: row for row, key in enumerate(table[list(names)].tolist())}
    sends = np.column_stack([table[name] for name in table.dtype.names if name.startswith("send_")])

    def policy(states):
        keys = [states.age, *np.where(states.busy, states.service_age, -1).T]
        keys += [states.charge] if "charge" in names else [states.belief[:, 0, 1]] if "belief_1" in names else []
        nearest = [axis[np.abs(key[:, None] - axis).argmin(axis=1)] for axis, key in zip(values, keys, strict=True)]
        chosen = [rows[key] for key in zip(*nearest, strict=True)]
        return table["wait"][chosen], sends[chosen]

    return policy


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_the_table_costs_what_is_stated_when_it_is_used_from_the_file(aoi, scenario):
    if isinstance(scenario, dict):
        Path("link.json").write_text(json.dumps(scenario))
        scenario = "link.json"
    stated = aoi("solve", scenario, "--table", "optimum.csv", "--json")["table"]
    table = np.genfromtxt("optimum.csv", delimiter=",", names=True, filling_values=np.inf)
    measured = simulate(scenario, read_policy(table), 100_000)
    assert measured.cost == pytest.approx(stated["cost"], abs=1.5 * (measured.ci95 + stated["ci95"]))
    assert abs(stated["gap"]) < 0.005 and "the table costs" in aoi.errors
    if scenario == "S3":
        packets = np.column_stack([table["service_age_1"], table["service_age_2"]])
        values = solve("S3").relative_value(States(table["age"], packets >= 0, packets.clip(0)))
        np.testing.assert_allclose(table["relative_value"], values)
    aoi("solve", scenario, "--table", "optimum.csv", code=2)
    assert "--overwrite" in aoi.errors
