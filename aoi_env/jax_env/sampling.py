"""Random delays and parts, in float32.

Every law is a mixture of uniform pieces, and Walker's alias method draws one with a single look-up: a table has equally
likely cells, each of which holds at most two pieces. Inverting a distribution function would lose the far tail, since
float32 cannot tell levels near 1 apart.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from aoi_env.base.arrays import Floats
from aoi_env.jax_env.dynamics import Params
from aoi_env.laws.parametric import Law, Pieces
from aoi_env.scenarios.scenario import Scenario

_COLUMNS = 5  # Of a cell: the chance of its own piece, that piece's ends, and the ends of the other one.
_DRAWS = 3  # The most that a route makes from one key. These are their numbers:
_DELAY_DRAW, _CHANGE_DRAW, _FIRST_PART_DRAW = range(_DRAWS)
_LOST = 1e30  # A delay from here on is infinite. It is far beyond any time that a scenario may state.
# Runs of so many pieces become one, where their densities differ by less than this factor. A family's tables are then
# an eighth of the size, and a smooth law's mean moves by less than 0.01%.
_MERGED_PIECES, _EVEN_DENSITY = 8, 1.25


def _merged(pieces: Pieces) -> Pieces:
    whole = len(pieces.mass) // _MERGED_PIECES * _MERGED_PIECES
    mass, low, high = (column[:whole].reshape(-1, _MERGED_PIECES) for column in pieces)
    with np.errstate(all="ignore"):
        density = mass / (high - low)
        is_even = (density.max(axis=1) < _EVEN_DENSITY * density.min(axis=1)) & (low[:, 1:] == high[:, :-1]).all(axis=1)
    merged = mass[is_even].sum(axis=1), low[is_even, 0], high[is_even, -1]
    is_kept = np.append(~is_even.repeat(_MERGED_PIECES), np.ones(len(pieces.mass) - whole, dtype=bool))
    return Pieces._make(np.append(runs, column[is_kept]) for runs, column in zip(merged, pieces, strict=True))


def _with_loss(law: Law) -> Pieces:
    mass, low, high = _merged(law.pieces())
    return Pieces(np.append(mass, max(1 - mass.sum(), 0.0)), np.append(low, _LOST), np.append(high, _LOST))


def _alias_table(pieces: Pieces, cells: int) -> Floats:
    """A piece that does not fill its cell leaves the rest to one that has more than a cell's worth."""
    mass, low, high = (np.pad(column, (0, cells - len(column))) for column in pieces)
    chance, other = (mass * cells / mass.sum()).tolist(), list(range(cells))
    small, large = ([cell for cell in range(cells) if (chance[cell] < 1) == is_small] for is_small in (True, False))
    while small and large:
        cell, donor = small.pop(), large[-1]
        other[cell] = donor
        chance[donor] -= 1 - chance[cell]
        if chance[donor] < 1:
            small.append(large.pop())
    low, high = np.minimum(low, _LOST), np.minimum(high, _LOST)
    return np.column_stack([np.minimum(chance, 1), low, high, low[other], high[other]])


def tabulate(networks: Sequence[Scenario]) -> np.ndarray:
    """`Params.laws` for each network."""
    pieces = {
        (index, route, part): _with_loss(spell)
        for index, network in enumerate(networks)
        for route, law in enumerate(network.routes)
        for part, (_, spell) in enumerate(law.spells())
    }
    cells = max(len(of_part.mass) for of_part in pieces.values())
    tables = np.zeros((*(np.max(list(pieces), axis=0) + 1), cells, _COLUMNS), dtype=np.float32)
    for place, of_part in pieces.items():
        tables[place] = _alias_table(of_part, cells)
    return tables


def _random_words(key: Array, number: int) -> tuple[Array, Array]:
    """Twice 32 random bits, which differ for each `number`."""
    own_key = jax.random.fold_in(key, number)
    if jax.random.key_impl(own_key) == "threefry2x32":  # This kind of key is itself such a pair, which spares a hash.
        first, second = jax.random.key_data(own_key)
    else:
        first, second = jax.random.bits(own_key, (2,), jnp.uint32)
    return first, second


def _as_level(word: Array) -> Array:
    """A number strictly between 0 and 1."""
    return ((word >> 9).astype(jnp.float32) + 0.5) * 2.0**-23


def draw_network(key: Array, count: int, routes: int) -> Array:
    """One of so many. Its draw comes after those of the routes."""
    word, _ = _random_words(key, _DRAWS * routes)
    return (word % count).astype(jnp.int32)


def draw_until_unit(key: Array, params: Params, charge: Array) -> Array:
    """The time until a battery stores a unit. A Poisson process has no memory, so each step draws it afresh."""
    word, _ = _random_words(key, _DRAWS * len(params.route_costs) + 1)  # This draw comes after that of the network.
    return jnp.where(charge < params.capacity, -jnp.log(_as_level(word)) / params.recharge_rate, jnp.inf)


def draw_delay(key: Array, params: Params, route: int, part: Array, *network: Array) -> Array:
    """What is left of the level after the choice of a piece gives the place within it.

    Where `laws` holds the tables of a whole family, `network` says whose to read.
    """
    cell_word, level_word = _random_words(key, _DRAWS * route + _DELAY_DRAW)
    level, cells = _as_level(level_word), params.laws.shape[-2]
    cell = params.laws.at[*network, route, part, cell_word % cells].get(mode="promise_in_bounds")
    chance, own_low, own_high, other_low, other_high = cell
    is_own = level < chance
    low, high = jnp.where(is_own, own_low, other_low), jnp.where(is_own, own_high, other_high)
    fraction = jnp.where(is_own, level, level - chance) / jnp.where(is_own, chance, 1 - chance)
    return jnp.where(low < _LOST, low + fraction * (high - low), jnp.inf)


def _choose_part(params: Params, route: int, word: Array) -> Array:
    weights = params.part_weights[route]
    return jnp.minimum((weights.cumsum() <= _as_level(word)).sum(), (weights > 0).sum() - 1).astype(jnp.int32)


def first_part(key: Array, params: Params, route: int) -> Array:
    """The part at the start of an episode."""
    if params.part_weights.shape[1] == 1:
        return jnp.int32(0)
    word, _ = _random_words(key, _DRAWS * route + _FIRST_PART_DRAW)
    return _choose_part(params, route, word)


def part_after(key: Array, params: Params, route: int, part: Array, duration: Array) -> Array:
    """However often the part was drawn afresh in this time, only the last draw counts."""
    if params.part_weights.shape[1] == 1:
        return part
    change_word, part_word = _random_words(key, _DRAWS * route + _CHANGE_DRAW)
    level = (change_word.astype(jnp.float32) + 0.5) * 2.0**-32  # All its bits count: the chance may be tiny.
    is_redrawn = level <= -jnp.expm1(-params.switching_rates[route] * duration)
    return jnp.where(is_redrawn, _choose_part(params, route, part_word), part)
