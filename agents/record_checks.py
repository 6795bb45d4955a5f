"""Whether a stored score's figures can be true. A file may have been edited, or written by another program."""

import math
from collections.abc import Iterator
from typing import Any

from aoi_env import InputError, load_family
from aoi_env.base.errors import brief
from aoi_env.scenarios.family import ScenarioOrFamily
from aoi_env.scenarios.support import Feature
from aoi_env.scenarios.timescale import horizon_of
from baselines.scoring.estimators import reference_for
from baselines.scoring.scores import is_swamped

_NEVER_NEGATIVE = ("cost", "age", "ci95", "gap_ci95", "sampling_rate", "peak_age", "penalty", "seconds")
_MAY_BE_INFINITE = ("cost", "age", "ci95", "peak_age", "penalty")
_LARGEST = 1e100  # No run gives a finite figure above this, and sums of larger ones may overflow.
_ROUNDING = 1e-4  # Another program may have written fewer digits.
# Of a budget's price and of a family's horizon. They are not stored, and another release may compute them otherwise.
_RECOMPUTED = 0.1
_KEYWORD_TYPES: dict[str, Any] = dict.fromkeys(("actions", "observation", "knowledge", "reward"), str)
_KEYWORD_TYPES |= {"wait_buckets": int | list | None, "reference_rate": int | float | None, "told_optimum": bool}
_HOPELESS = 0.1  # Even an interval that swamps the gap reaches above this share of the reference's cost.
_FAR_BELOW = -0.05  # A gap from the optimum whose whole interval is below this is no matter of chance.


def _agree(gap: float, expected: float, slack: float = 0.0) -> bool:
    return math.isclose(1 + gap, 1 + expected, rel_tol=_ROUNDING, abs_tol=_ROUNDING + slack)


def _out_of_range(record: Any) -> Iterator[str]:
    for name in _NEVER_NEGATIVE:
        value = getattr(record, name)
        if value is not None and not (0 <= value <= _LARGEST or (value == math.inf and name in _MAY_BE_INFINITE)):
            yield f"{name} is {value:g}, which no run gives"
    bound = record.reference.lower_bound
    if bound is not None and not 0 <= bound <= (1 + _RECOMPUTED) * record.reference.cost:
        yield f"reference.lower_bound is {bound:g}, which cannot bound its cost"
    if math.isinf(record.cost) != bool(record.diverged):
        yield "cost must be null if diverged gives a reason, and a number otherwise"
    if math.isfinite(record.cost) and math.isinf(record.ci95):
        yield "ci95 is null, though there is a cost"
    shares = record.route_shares  # They are all null if the policy never sends in the long run.
    if not all(map(math.isinf, shares)) and not (min(shares) >= 0 and abs(sum(shares) - 1) <= 100 * _ROUNDING):
        yield "route_shares must be fractions that add up to 1"
    for name, value in (record.env_keywords or {}).items():
        if not isinstance(value, _KEYWORD_TYPES.get(name, object)):
            yield f"env_keywords.{name} is {brief(value)}, which no env has"


def _scenario_contradictions(record: Any, scenario: ScenarioOrFamily) -> Iterator[str]:
    reference, budget = record.reference, scenario.max_sampling_rate
    extra_samples = max((record.sampling_rate or 0.0) - budget, 0.0) if budget else 0.0
    surcharge = extra_samples * reference_for(scenario).price / reference.cost if extra_samples else 0.0
    expected = record.cost / reference.cost - 1 + surcharge
    if not _agree(record.gap, expected, _RECOMPUTED * surcharge):
        yield f"gap is {record.gap:.6g}, but its cost and its reference's make it {expected:.6g}"
    if record.gap_ci95 is not None and record.gap_ci95 + _ROUNDING < record.ci95 / reference.cost:
        yield "gap_ci95 is narrower than ci95 allows"
    if record.over_budget and not extra_samples:
        yield "over_budget is true, but sampling_rate is above no budget"
    if reference.kind == "optimum" and record.gap + record.ci95 / reference.cost < _FAR_BELOW and not record.warning:
        yield "cost is far below the optimum, and no policy's can be"


def _family_contradictions(record: Any, family: ScenarioOrFamily) -> Iterator[str]:
    """A family's gap is the mean of its networks' gaps. Of those only the worst is stored, which bounds the rest."""
    worst, networks = record.worst_gap, len(family.tests)
    if worst is None or not record.gap - _ROUNDING <= worst <= _LARGEST:
        yield "worst_gap must be a number, and no less than gap"
        return
    best = networks * record.gap - (networks - 1) * worst
    if not best - networks * _ROUNDING <= record.cost / record.reference.cost - 1 <= worst + _ROUNDING:
        yield "gap and worst_gap do not fit its cost and its reference's"
    if not all(abs(regret) <= _LARGEST for regret in record.regret):
        yield "regret must be a list of numbers"
    elif record.regret:
        expected = record.regret[-1] / horizon_of(load_family(family))
        if not _agree(record.gap, expected, _RECOMPUTED * abs(expected)):
            yield f"gap is {record.gap:.6g}, but its regret makes it {expected:.6g}"


def _faults(record: Any, scenario: ScenarioOrFamily) -> Iterator[str]:
    """Each check relies on those before it, so only the first fault means anything."""
    yield from _out_of_range(record)
    if record.diverged:
        if record.gap != math.inf:
            yield "gap must be null, since the policy diverged"
    elif is_swamped(record.cost, record.ci95, record.reference.cost):
        if record.cost + record.ci95 < _HOPELESS * record.reference.cost:
            yield "cost is far below its reference's, and no policy's can be"
    else:
        is_family = Feature.FAMILY in scenario.features
        yield from (_family_contradictions if is_family else _scenario_contradictions)(record, scenario)
        has_bound = record.reference.lower_bound or record.reference.kind == "optimum"
        at_most = record.gap_at_most if has_bound else None
        if at_most is not None and not record.gap - _ROUNDING <= at_most <= _LARGEST:
            yield "gap_at_most must be a number, and no less than gap"


def _curve_faults(curve: list[Any], record: Any, scenario: ScenarioOrFamily) -> Iterator[str]:
    # Under a budget and on a family, a checkpoint's gap does not follow from its cost alone.
    is_plain = not scenario.max_sampling_rate and Feature.FAMILY not in scenario.features
    if [point.steps for point in curve] != sorted(point.steps for point in curve):
        yield "curve must be in the order of its steps"
    for number, point in enumerate(curve, 1):
        if point.cost < 0:
            yield f"curve[{number}].cost is negative"
        if point.cost == point.gap == math.inf or is_swamped(point.cost, point.ci95, record.reference.cost):
            continue
        if not (point.cost <= _LARGEST and point.ci95 >= 0 and -1 <= point.gap <= _LARGEST):
            yield f"curve[{number}] has figures that no run gives"
        if is_plain and not _agree(point.gap, point.cost / record.reference.cost - 1):
            yield f"curve[{number}].gap does not fit its cost"


def check_figures(record: Any, scenario: ScenarioOrFamily, where: object, curve: list[Any] | None = None) -> None:
    """Refuse `Figures` or a learning `curve` that no run on this scenario can have given."""
    if math.isnan(record.cost) and record.warning:
        raise InputError(f"{where}: {record.warning}.")
    if fault := next(_faults(record, scenario), None) or next(_curve_faults(curve or [], record, scenario), None):
        raise InputError(f"{where}: {fault}; restore the file, or score the run again.")
