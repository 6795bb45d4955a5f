"""A scenario: the routes' delay laws and the two costs."""

import math
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field, TypeAdapter, model_validator

from aoi_env.base.arrays import Floats
from aoi_env.laws import parametric as laws
from aoi_env.laws.parametric import Cost, Law, Number, Pieces, Positive, Table
from aoi_env.scenarios.penalty import PLAIN_AGE, AnyPenalty, Penalty
from aoi_env.scenarios.support import Feature, Features
from aoi_env.scenarios.units import converted
from aoi_env.traces.law import Trace, share_clocks

MAX_ROUTES = 8
MAX_PARTS = 64
MAX_CAPACITY = 1_000_000  # An observation is float32, and still tells each charge from the next.
LEAST_COST = 1e-30
FEW_ROUTES = 3  # The most whose states fit on a grid.
_FEW_WITH_MEMORY = 2  # The same with a memory, for the routes and for the parts of each.
_FEW_WITH_BATTERY, SOLVED_CAPACITY = 2, 32  # The same with a battery, for the routes and for its units.
FORMAT_VERSION = 5  # A scenario is written in the oldest version that has all that it uses.
_NOT_WITH_A_BATTERY = (Feature.BUDGET, Feature.MEMORY, Feature.REPLAY, Feature.REAL_NETWORK)

Rate = Annotated[Number, Field(ge=1 / laws.LONGEST_TIME, le=laws.LONGEST_TIME)]


def _wrap_scipy(route: Any) -> Any:
    """Let a scipy.stats law stand for a route, or for a route's `law`."""
    if laws.is_scipy_law(route):
        return {"law": "scipy", "distribution": route}
    if isinstance(route, dict) and laws.is_scipy_law(route.get("law")):
        return route | {"law": "scipy", "distribution": route["law"]}
    return route


class Mixture(Law):
    """Each packet takes one of the parts. With a `memory`, it is a Markov-modulated channel with a hidden state: one
    part stays in force, and is drawn afresh from the weights at the rate 1 / memory."""

    law: Literal["mixture"] = "mixture"
    parts: tuple["Route", ...] = Field(min_length=1, max_length=MAX_PARTS)
    memory: Positive | None = None

    @model_validator(mode="after")
    def _weights_sum_to_one(self) -> Self:
        for number, part in enumerate(self.parts, 1):
            if part.weight is None:
                raise ValueError(f"has no weight in parts[{number}]; give every part one")
            if part.transmission_cost is not None:
                raise ValueError(f"has a transmission_cost in parts[{number}]; move it to the route itself")
            if part.ack is not None:
                raise ValueError(f"has an ack in parts[{number}]; move it to the route itself")
            if isinstance(part, Mixture) and part.memory is not None:
                raise ValueError(f"has a memory in parts[{number}]; only a route itself can have one")
        total = math.fsum(part.weight or 0.0 for part in self.parts)
        if abs(total - 1) > 1e-6:
            raise ValueError(f"has parts whose weights sum to {total:.7g}; they must sum to 1")
        if len(self.leaves()) > MAX_PARTS:
            raise ValueError(f"has {len(self.leaves())} parts in all; the limit is {MAX_PARTS}")
        return self

    def _weighted(self) -> list[tuple[float, Law]]:
        total = math.fsum(part.weight or 0.0 for part in self.parts)
        return [(part.weight / total, part) for part in self.parts if part.weight]

    def leaves(self) -> list[Law]:
        return [leaf for part in self.parts for leaf in part.leaves()]

    @property
    def switching_rate(self) -> float:
        return 1 / self.memory if self.memory and len(self._weighted()) > 1 else 0.0

    def spells(self) -> list[tuple[float, Law]]:
        if not self.switching_rate:
            return super().spells()

        def whole(part: Law) -> Law:
            loss = 1 - (1 - self.loss) * (1 - part.loss)
            return part.model_copy(update={"shift": self.shift + part.shift, "loss": loss, "weight": None})

        return [(weight, whole(part)) for weight, part in self._weighted()]

    def _survival(self, time: Floats) -> Floats:
        return np.sum([weight * part.survival(time) for weight, part in self._weighted()], axis=0)

    def _pieces(self) -> Pieces:
        parts = [(weight, part.pieces()) for weight, part in self._weighted()]
        return Pieces(*np.concatenate([[weight * p.mass, p.low, p.high] for weight, p in parts], axis=1))

    def _knots(self) -> Floats:
        return np.concatenate([part.knots() for _, part in self._weighted()])

    def _corners(self) -> Floats:
        return np.concatenate([part.corners() for _, part in self._weighted()])


AnyLaw = (
    laws.Gamma
    | laws.LogNormal
    | laws.Exponential
    | laws.Weibull
    | laws.Lomax
    | laws.Uniform
    | laws.Constant
    | laws.ScipyLaw
    | Mixture
    | Trace
)
Route = Annotated[AnyLaw, Field(discriminator="law"), BeforeValidator(_wrap_scipy)]
Mixture.model_rebuild()
_ACK: Any = TypeAdapter(Annotated[AnyLaw | laws.Same, Field(discriminator="law"), BeforeValidator(_wrap_scipy)])


def _read_ack(content: Any, context: Any) -> Law:
    ack = _ACK.validate_python(content, context=context)
    for key in ("weight", "transmission_cost", "ack", "memory"):
        if getattr(ack, key, None) is not None:
            raise ValueError(f"has the key {key}, which an acknowledgement cannot have; remove it")
    return ack


Law.read_ack = _read_ack


class Battery(Table):
    """Energy harvesting. The battery starts full, and each packet takes one unit of charge.

    Attributes:
        capacity: The most units that it holds.
        recharge_rate: The units that come per unit time, as a Poisson process. Those that find it full are lost.
    """

    capacity: Annotated[int, Field(ge=1, le=MAX_CAPACITY), BeforeValidator(laws.not_boolean)]
    recharge_rate: Rate


class Scenario(Table):
    """The routes and the costs. Build one with `load_scenario`, from a name, a path or a dict.

    Times may be in any one unit. Costs are in that unit squared, like the area under the age; with a `penalty`, they
    are in the penalty's unit times the time's.

    Attributes:
        name: What tables and folders call it.
        sampling_cost: The price of each fresh sample.
        transmission_cost: The price of each copy that is sent, on the routes that have none of their own.
        routes: The delay laws of 1 to 8 routes. A route's `ack` is the law of its acknowledgement's delay, if any.
        replay: Whether traces are used in their real order, and not as independent draws.
        preemption_cost: The price of each packet that a send replaces.
        max_sampling_rate: The most samples per unit time in the long run, or None.
        penalty: What a unit of time costs at each age; None for the age itself. It is a table with a `kind`: "power"
            and an `exponent`, "deadline" and a `limit`, "saturating" and a `rate`, or "table", `ages` and `values`.
        replaced: What a send does to its route's earlier packet: it is "dropped", or it "travels" on, or it travels on
            and the route's packets stay "in-order".
        battery: A table with a `capacity` and a `recharge_rate`, or None. With one, all prices may be 0.
    """

    model_config = ConfigDict(coerce_numbers_to_str=True)

    name: str = Field("scenario", min_length=1, max_length=200)
    sampling_cost: Cost
    transmission_cost: Cost
    routes: Annotated[tuple[Route, ...], Field(min_length=1, max_length=MAX_ROUTES), AfterValidator(share_clocks)]
    replay: bool = False
    preemption_cost: Cost = 0.0
    max_sampling_rate: Rate | None = None
    penalty: Annotated[AnyPenalty, Field(discriminator="kind")] | None = None
    replaced: Literal["dropped", "travels", "in-order"] = "dropped"
    battery: Battery | None = None

    @model_validator(mode="after")
    def _is_well_posed(self) -> Self:
        if self.least_impulse < LEAST_COST and self.max_sampling_rate is None and self.battery is None:
            free = int(np.argmin(self.route_costs))
            has_own_cost = self.routes[free].transmission_cost is not None
            key = f"routes[{free + 1}].transmission_cost" if has_own_cost else "transmission_cost"
            raise ValueError(
                f"sampling_cost and {key} are both 0; one must be above 0 (1e-30 at least), or set max_sampling_rate "
                "or battery"
            )
        if all(route.survival(laws.LONGEST_TIME * 4) > 1 - 1e-9 for route in self.routes):
            raise ValueError("routes: every route has total loss, so nothing arrives; lower one route's loss")
        for number, route in enumerate(self.routes, 1):
            if route.weight is not None:
                raise ValueError(f"routes[{number}].weight belongs to the parts of a mixture only; remove it")
            if self.replay and route.switching_rate:
                raise ValueError(f"routes[{number}].memory cannot go with replay; remove one of the two")
            if route.switching_rate and self.is_real_network:
                raise ValueError(f"routes[{number}].memory cannot go with ack or replaced; remove one of the two")
            if self.replay and route.ack and any(isinstance(leaf, Trace) for leaf in route.ack.leaves()):
                raise ValueError(
                    f'routes[{number}].ack is a trace, and an ack is never replayed; use law = "same" for a '
                    "round-trip log, or another law, or turn replay off"
                )
        for feature in _NOT_WITH_A_BATTERY if self.battery else ():
            if how := self.features.get(feature):
                raise ValueError(f"battery cannot go with a scenario that {how}; remove one of the two")
        self._check_traces()
        return self

    def _check_traces(self) -> None:
        traces = {number: route for number, route in enumerate(self.routes, 1) if isinstance(route, Trace)}
        with_acks = [*traces.values(), *(route.ack for route in self.routes if isinstance(route.ack, Trace))]
        units = {trace.data.unit for trace in with_acks} - {None}
        if len(units) > 1 and all(trace.scale == 1 for trace in with_acks):
            raise ValueError(
                f"routes: the traces are in different units ({' and '.join(sorted(map(str, units)))}); "
                "choose one, and convert the others with scale"
            )
        if self.replay and not traces:
            raise ValueError("replay needs a route whose law is trace; add one, or turn replay off")
        for number, trace in traces.items():
            if self.replay and trace.data.survival is not None:
                raise ValueError(
                    f"routes[{number}] is a {trace.data.kind}, which has no order to replay; turn replay off"
                )
            if self.replay and not trace.has_times:
                raise ValueError(
                    f"routes[{number}].interval is missing: replay needs the time between probes, "
                    "and the file does not tell it in the unit of the delays"
                )

    @property
    def route_count(self) -> int:
        """The number of routes."""
        return len(self.routes)

    @property
    def features(self) -> Features:
        """Internal: what it has beyond the plain model. A new key of a scenario or of a law needs a row here."""
        routes, parts = self.part_weights.shape
        drawn = next((number for number, route in enumerate(self.routes, 1) if not isinstance(route, Trace)), 0)
        has_ack, replaced = any(route.ack for route in self.routes), f'has replaced = "{self.replaced}"'
        capacity = self.battery.capacity if self.battery else 0
        rows = [
            (Feature.REAL_NETWORK, self.is_real_network, "has ack" if has_ack else replaced),
            (Feature.LASTING_PACKETS, self.replaced != "dropped", replaced),
            (Feature.ROUTE_PRICES, len(set(self.route_costs)) > 1, "has a transmission_cost for each route"),
            (Feature.PREEMPTION_COST, self.preemption_cost, "has preemption_cost"),
            (Feature.BUDGET, self.max_sampling_rate, "has max_sampling_rate"),
            (Feature.PENALTY, self.penalty, "has a penalty"),
            (Feature.BATTERY, self.battery, "has a battery"),
            (
                Feature.LARGE_BATTERY,
                capacity and (capacity > SOLVED_CAPACITY or routes > _FEW_WITH_BATTERY),
                f"has {routes} route(s), and a battery of {capacity} unit(s)",
            ),
            (Feature.MEMORY, parts, "has memory"),
            (
                Feature.LARGE_MEMORY,
                parts and max(routes, parts) > _FEW_WITH_MEMORY,
                f"has {routes} route(s), and a memory over {parts} parts",
            ),
            (Feature.MANY_ROUTES, routes > FEW_ROUTES, f"has {routes} routes"),
            (Feature.REPLAY, self.replay, "has replay"),
            (
                Feature.PARTIAL_REPLAY,
                self.replay and drawn,
                f"has a replay in which route {drawn} is drawn at random beside a replayed one",
            ),
        ]
        return {feature: words for feature, has_it, words in rows if has_it}

    @property
    def networks(self) -> tuple["Scenario", ...]:
        """The networks that an episode can meet, as a `Family` has them: this one alone."""
        return (self,)

    @property
    def tests(self) -> tuple["Scenario", ...]:
        """The networks on which it is scored, as a `Family` has them: this one alone."""
        return (self,)

    @property
    def longest_memory(self) -> float:
        """Among the routes; 0 if none has a memory."""
        return max((1 / route.switching_rate for route in self.routes if route.switching_rate), default=0.0)

    @property
    def part_weights(self) -> Floats:
        """[route, part]: the belief at the start of an episode, padded with zeros. Without any memory it is empty."""
        if not self.longest_memory:
            return np.zeros((self.route_count, 0))
        weights = [[weight for weight, _ in route.spells()] for route in self.routes]
        parts = max(map(len, weights))
        return np.array([row + [0.0] * (parts - len(row)) for row in weights])

    @property
    def is_real_network(self) -> bool:
        """Whether it leaves the paper's model, in which acknowledgements are instant and a replaced packet is gone."""
        return self.replaced != "dropped" or any(route.ack for route in self.routes)

    @property
    def has_independent_delays(self) -> bool:
        """Whether each delay is a fresh draw."""
        return not (self.replay or self.longest_memory)

    @property
    def ageing(self) -> Penalty:
        """Internal: the penalty; or, without one, the age as a penalty."""
        return self.penalty or PLAIN_AGE

    @property
    def route_costs(self) -> tuple[float, ...]:
        """Each route's transmission cost."""
        own = (route.transmission_cost for route in self.routes)
        return tuple(self.transmission_cost if cost is None else cost for cost in own)

    @property
    def least_impulse(self) -> float:
        """The cost of the cheapest send."""
        return self.sampling_cost + min(self.route_costs)

    def impulse_cost(self, mask: int) -> float:
        """The cost of sending on the routes of a bit `mask`, if they are idle."""
        return self.sampling_cost + math.fsum(cost for route, cost in enumerate(self.route_costs) if mask >> route & 1)

    def resend_cost(self, mask: int) -> float:
        """What a send on these routes costs besides, if they are all busy."""
        return self.preemption_cost * mask.bit_count()

    def priced(self, price: float) -> "Scenario":
        """The same scenario with a further `price` on each sample, in the place of its budget."""
        return self.model_copy(update={"sampling_cost": self.sampling_cost + price, "max_sampling_rate": None})

    def battery_as_budget(self, packets: int = 1) -> "Scenario":
        """Internal: with a budget in the place of any battery. It allows as many sends of so many `packets` as the
        recharge rate pays for."""
        if self.battery is None:
            return self
        return self.model_copy(update={"battery": None, "max_sampling_rate": self.battery.recharge_rate / packets})

    def with_plain_age(self, slope: float) -> "Scenario":
        """Internal: the scenario whose penalty is `slope` times the age, with all its costs divided by that slope."""
        if self.penalty is None:
            return self
        return converted(self, "price", lambda price: price / slope).model_copy(update={"penalty": None})

    def independent(self) -> "Scenario":
        """The same scenario with independent delays: with neither replay nor a memory."""
        if self.has_independent_delays:
            return self
        routes = (law.model_copy(update={"memory": None}) if isinstance(law, Mixture) else law for law in self.routes)
        return self.model_copy(update={"replay": False, "routes": tuple(routes)})

    def idealised(self) -> "Scenario":
        """The same scenario in the paper's model: with neither `ack` nor `replaced`. A battery stays."""
        routes = tuple(route.model_copy(update={"ack": None}) if route.ack else route for route in self.routes)
        return self.model_copy(update={"replaced": "dropped", "routes": routes}) if self.is_real_network else self

    def to_dict(self) -> dict[str, Any]:
        """JSON-ready content that `load_scenario` reads back. It carries the samples of its traces."""
        later_keys = ("preemption_cost", "replaced")  # Earlier releases can read the content only without them.
        unused = {key for key in later_keys if getattr(self, key) == Scenario.model_fields[key].default}
        content = self.model_dump(mode="json", exclude_none=True, exclude=unused)
        return {"format_version": self._oldest_format()} | content

    def _oldest_format(self) -> int:
        traces = [leaf for route in self.routes for leaf in route.leaves() if isinstance(leaf, Trace)]
        if self.is_real_network or self.battery or any(trace.unclear for trace in traces):
            return 5
        if self.penalty or any(trace.clock_scale for trace in traces):
            return 4
        has_memory_key = any(isinstance(route, Mixture) and route.memory for route in self.routes)
        if has_memory_key or any(trace.schedule is not None for trace in traces):
            return 3
        has_trace_options = any(
            trace.link or trace.kind or trace.part or trace.lost is not None or trace.data.kind != "samples"
            for trace in traces
        )
        has_route_costs = any(route.transmission_cost is not None for route in self.routes)
        return 2 if has_trace_options or has_route_costs or self.preemption_cost or self.max_sampling_rate else 1
