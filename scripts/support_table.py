"""Print the table of what works with what, for docs/reference.md. A test holds that page to it."""

import agents.support
import aoi_env.scenarios.support
import baselines.support
from aoi_env.scenarios.support import Feature, Support


def declarations() -> list[Support]:
    modules = aoi_env.scenarios.support, baselines.support
    named = [value for module in modules for value in vars(module).values() if isinstance(value, Support)]
    return [*named, *agents.support.LEARNERS.values()]


def _cell(support: Support, feature: Feature) -> str:
    return "yes" if feature in support.features else "set aside" if feature in support.sets_aside else "no"


def table() -> str:
    rows = [["", *(feature.value.capitalize() for feature in Feature)]]
    for support in declarations():
        name = support.name.upper() if support.name in agents.support.LEARNERS else support.name
        rows.append([name[0].upper() + name[1:], *(_cell(support, feature) for feature in Feature)])
    heading, *others = (f"| {' | '.join(row)} |" for row in rows)
    return "\n".join([heading, "|---" * len(rows[0]) + "|", *others])


if __name__ == "__main__":
    print(table())
