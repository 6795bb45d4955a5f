"""Names for scenarios in tables and on disk. A user's name is never a path, and two scenarios may share one."""

import re
from collections.abc import Iterable

from aoi_env.scenarios.family import ScenarioOrFamily
from aoi_env.scenarios.identity import fingerprint, same_dynamics, same_problem
from aoi_env.scenarios.loading import built_in_name, load_either

DIGEST_LENGTH = 8


def file_name(text: str, fallback: str) -> str:
    return re.sub(r"[^A-Za-z0-9]+", "-", text).strip("-")[:40] or fallback


def distinct_name(scenario: ScenarioOrFamily, among: Iterable[ScenarioOrFamily]) -> str:
    """With the digest that ends its folder's name, if it could be taken for one of these or for a built-in one."""
    name = scenario.name
    namesakes = (other for other in among if (other.name, other.replay) == (name, scenario.replay))
    is_not_the_built_in = built_in_name(name) == name and not same_problem(load_either(name), scenario)
    if is_not_the_built_in or not all(same_dynamics(other, scenario) for other in namesakes):
        return f"{name} [{fingerprint(scenario)[:DIGEST_LENGTH]}]"
    return name
