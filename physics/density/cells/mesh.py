"""One mesh of cells in one or two dimensions, and the jump process between them."""

import functools
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import numpy as np

from lorentz_gym.physics.density.cells.chain import Chain
from lorentz_gym.physics.density.representation import DRIFT, ENERGY, POWER
from lorentz_gym.physics.system import System
from lorentz_gym.runtime.arrays import Array

FACES = DRIFT  # the first of the rows of fields that hold energies at faces
_INSET = 1e-7  # of a width: a face's energy is the limit from inside the cell
_TINY = 1e-280


@functools.cache
def kernels() -> ModuleType:
    from lorentz_gym.runtime.compiler import compile_file  # numba is slow to import

    return compile_file(Path(__file__).with_name("kernels.py"))


class Rates(NamedTuple):
    """For each link: its two rates, and the slopes of its log resistance by four energies."""

    up: Array
    down: Array
    by_cell: Array
    by_face: Array
    by_next_face: Array
    by_next: Array


class Mesh:
    """The cells between `edges`. A state is the probability of each, with the last axis fastest.

    A mesh's fields are each cell's mean energy, a row for a steering potential's input power, and
    for each axis the energy at the cell's lower and upper face.
    """

    def __init__(self, system: System, edges: Sequence[Array]) -> None:
        self.system, self.edges = system, edges
        self.shape = tuple(len(each) - 1 for each in edges)
        self.size = math.prod(self.shape)
        self.centres = _points([(each[1:] + each[:-1]) / 2 for each in edges])
        self.widths = _points([np.diff(each) for each in edges])
        self.volumes = self.widths.prod(1)
        index = np.arange(self.size).reshape(self.shape)
        self.order = np.array([np.moveaxis(index, a, 0).ravel() for a in range(len(edges))])
        self.lanes = self.size // np.array(self.shape)
        pairs = zip(self.order, self.lanes, strict=True)
        following = np.array([np.roll(line, -lanes) for line, lanes in pairs])
        self.links = np.array([self._links(a, following[a]) for a in range(len(edges))])
        self._open = self.links[:, 2] > 0
        self.axis, self.first, self.second = (
            each[self._open] for each in (np.indices(following.shape)[0], self.order, following)
        )
        self.work = self.links[:, 3:].sum(1)[self._open]

    def _links(self, axis: int, following: Array) -> Array:
        system, line = self.system, self.order[axis]
        quarter = self.widths * np.eye(len(self.shape))[axis] / 4
        with np.errstate(all="ignore"):
            works = [
                2
                * quarter[cells, axis]
                * system.force((self.centres + side * quarter)[cells])[:, axis]
                for side, cells in ((1, line), (-1, following))
            ]
        diffusion = np.full(self.size, system.diffusion)
        if system.periods[axis] is None:
            diffusion[-self.lanes[axis] :] = 0
        widths = self.widths[line, axis], self.widths[following, axis]
        return np.array([*widths, diffusion, *np.nan_to_num(works)])

    @functools.cached_property
    def _quadrature(self) -> tuple[Array, Array]:
        """Points (k, n, d), and the weights that turn values there into means over cells and faces.

        Averaging keeps the error smooth enough to extrapolate when a kink lies inside a cell.
        """
        size = len(self.shape)
        count = (4 if size == 1 else 2) if self.system.equations.switches else 1
        nodes, weights = np.polynomial.legendre.leggauss(count)
        rules = [[(nodes / 2, weights / 2)] * size for _ in range(1 + 2 * size)]
        for row, (axis, side) in enumerate(np.ndindex(size, 2), 1):
            rules[row][axis] = np.array([(side - 0.5) * (1 - 2 * _INSET)]), np.ones(1)
        offsets = np.vstack([_points([x for x, _ in rule]) for rule in rules])
        shares = [_points([w for _, w in rule]).prod(1) for rule in rules]
        rows = np.repeat(np.arange(len(rules)), [len(each) for each in shares])
        matrix = (rows == np.arange(len(rules))[:, None]) * np.concatenate(shares)
        return self.centres + offsets[:, None] * self.widths, matrix

    def means(self, function: Callable[[Array], Array], faces: bool = False) -> Array:
        """Of values (..., k, n) at points (k, n, d), the means (..., 1 or 1 + 2d, n)."""
        points, weights = self._quadrature
        if not faces:
            points, weights = points[weights[0] > 0], weights[:1, weights[0] > 0]
        return weights @ function(points)

    def rates(self, fields: Array) -> Rates:
        table, fields = np.empty((len(self.shape), 6, self.size)), np.ascontiguousarray(fields)
        for axis, out in enumerate(table):
            energies = fields[ENERGY], *fields[FACES + 2 * axis : FACES + 2 * axis + 2]
            line = self.order[axis], self.lanes[axis], self.links[axis]
            kernels().link_rates(*line, self.system.kT, *energies, out)
        return Rates(*table.swapaxes(0, 1)[:, self._open])

    def rate_slopes(self, rates: Rates, slopes: Array) -> tuple[Array, Array]:
        """How the rates up and down change along the field `slopes` (k, n)."""
        i, j, low = self.first, self.second, FACES + 2 * self.axis
        resistance = rates.by_cell * slopes[ENERGY, i] + rates.by_face * slopes[low + 1, i]
        resistance += rates.by_next_face * slopes[low, j] + rates.by_next * slopes[ENERGY, j]
        up, down = (slopes[ENERGY, [i, j]] - resistance) / self.system.kT
        return rates.up * up, rates.down * down

    def flux(self, up: Array, down: Array, state: Array) -> Array:
        return up * state[self.first] - down * state[self.second]

    def inflow(self, flux: Array) -> Array:
        """Minus the divergence of `flux`."""
        return np.bincount(self.second, flux, self.size) - np.bincount(self.first, flux, self.size)

    @functools.cached_property
    def _rank(self) -> Array:
        """The numbering with the narrowest band. A periodic axis is folded in two."""
        ranks = []
        for size, period in zip(self.shape, self.system.periods, strict=True):
            k = np.arange(size)
            ranks.append(np.minimum(2 * k, 2 * (size - k) - 1) if period else k)
        if len(ranks) == 1:
            return ranks[0]
        (rows, columns), (a, b) = self.shape, ranks
        options = (a[:, None] * columns + b).ravel(), (a[:, None] + b * rows).ravel()
        return min(options, key=lambda rank: np.abs(rank[self.first] - rank[self.second]).max())

    def chain(self, up: Array, down: Array, ground: int) -> Chain:
        ends = np.concatenate([self.first, self.second]), np.concatenate([self.second, self.first])
        return Chain(self._rank, *ends, np.concatenate([up, down]), ground)

    def boltzmann(self, fields: Array) -> Array:
        weights = self.volumes * np.exp((fields[ENERGY].min() - fields[ENERGY]) / self.system.kT)
        return weights / weights.sum()

    def conductances(self, rates: Rates, state: Array) -> Array:
        """Each link's flux for a unit drop of energy: its one-way fluxes' log mean over kT."""
        forward = np.maximum(rates.up * state[self.first], _TINY)
        backward = np.maximum(rates.down * state[self.second], _TINY)
        affinity = np.log(forward) - np.log(backward)
        even = np.abs(affinity) < 1e-4
        mean = np.where(
            even, np.sqrt(forward) * np.sqrt(backward), (forward - backward) / (affinity + even)
        )
        return mean / self.system.kT

    def steering(self, conductances: Array, state: Array, changes: Array) -> Array:
        """The fields (j, k, n) of the potentials whose fluxes make `changes` (j, n) of `state`."""
        likeliest = int(state.argmax())
        energies = -self.chain(conductances, conductances, likeliest).occupations(changes)
        energies -= (energies @ state)[:, None]
        fields = np.zeros((len(changes), FACES + 2 * len(self.shape), self.size))
        fields[:] = energies[:, None]
        i, j, low = self.first, self.second, FACES + 2 * self.axis
        near, far = self.widths[i, self.axis], self.widths[j, self.axis]
        rises = energies[:, j] - energies[:, i]
        fields[:, low + 1, i] = fields[:, low, j] = energies[:, i] + rises * near / (near + far)
        # Only its mean over the state is ever asked for, so the power is spread evenly.
        fields[:, POWER] = -(rises @ (conductances * self.work))[:, None]
        return fields

    def probabilities_between(self, edges: Sequence[Array], state: Array) -> Array:
        """`state` on other cells, through a monotone cubic of its cumulative distribution."""
        from scipy.interpolate import PchipInterpolator  # slow to import

        values = state.reshape(self.shape)
        for axis, (old, new) in enumerate(zip(self.edges, edges, strict=True)):
            cumulative = np.insert(np.cumsum(values, axis), 0, 0, axis)
            if self.system.periods[axis] is None:
                laps, new = np.zeros(len(new)), np.clip(new, old[0], old[-1])
            else:
                laps, new = np.divmod(new - old[0], old[-1] - old[0])
                new = np.minimum(new + old[0], old[-1])
            with np.errstate(all="ignore"):
                sums = np.moveaxis(PchipInterpolator(old, cumulative, axis)(new), axis, -1)
            sums = sums + laps * values.sum(axis)[..., None]
            values = np.moveaxis(np.diff(sums), -1, axis)
        return values.ravel()

    def values_at(self, vector: Array, positions: Array) -> Array:
        from scipy.interpolate import RegularGridInterpolator  # slow to import

        values, knots, positions = vector.reshape(self.shape), [], positions.copy()
        for axis, (edges, period) in enumerate(zip(self.edges, self.system.periods, strict=True)):
            knots.append((edges[1:] + edges[:-1]) / 2)
            if period:
                positions[:, axis] = edges[0] + (positions[:, axis] - edges[0]) % period
                values = np.concatenate([values] * 3, axis=axis)
                knots[-1] = np.concatenate([knots[-1] + lap * period for lap in (-1, 0, 1)])
            else:
                positions[:, axis] = np.clip(positions[:, axis], edges[0], edges[-1])
        return RegularGridInterpolator(knots, values, bounds_error=False, fill_value=None)(
            positions
        )


def _points(ticks: Sequence[Array]) -> Array:
    return np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1).reshape(-1, len(ticks))
