"""Write a system's particle kernel: Heun's method, which has weak order 2 for additive noise.

    x̃ = x + h f(x) + ΔW,    x ← x + h (f(x) + f(x̃)) / 2 + ΔW,    ΔW = √(2 μ kT h) ξ

W_nc takes Itô's form, h (P(x) + P(x̃)) / 2 + F(x)·ΔW with P the input power. The midpoint sum of
F∘dx would be of first order only.

A rough system is of first order anyway, and takes that sum, since P misses what walls and jumps
of F add. Its walls are mirrors, and each h f is capped, so that a core cannot fling a particle.
"""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import sympy

from lorentz_gym.physics.definition.equations import Equations
from lorentz_gym.physics.definition.piecewise import Magnitude, maximum
from lorentz_gym.physics.particles.printer import Printer
from lorentz_gym.physics.particles.vector_noise import BLOCK
from lorentz_gym.runtime.compiler import compile_source

WEAK_ORDER = 2
STEP, TOP_SPEED = sympy.symbols("h top_speed", positive=True)

PREAMBLE = """\
import math

import numpy as np
from numpy import uint64

from lorentz_gym.physics.particles.vector_noise import BLOCK, fill_normal
from lorentz_gym.runtime.compiler import entry_point, summing
{imports}


@summing
def total(rows, first, count):
    result = 0.0
    for i in range(count):
        result += rows[uint64(first + i)]
    return result
"""

# All that a block needs sits in one array at constant offsets, so that LLVM sees no aliasing.
_SOURCE = """\
from lorentz_gym.physics.particles.vector_queue import (
    FINISHED, await_briefly, fetch_add, open_queue, take,
)


@entry_point(
    "b1(i8, i8[::1], i8[::1], {real}[:, :, ::1], i8, u4[:, ::1], f8[:, ::1], f8[:, ::1], f8,"
    " i8[::1], i8, f8[:, ::1], f8[:, :, ::1])"
)
def advance(
    rank, queue, members, positions, count, streams, controls, constants, duration, substeps,
    draws, readings, tally,
):
    rows = np.empty(({rows} + {dimension}) * BLOCK, real)
    if rank == 0:
        open_queue(queue, members.size)
    while True:
        ticket = take(queue, members.size, rank)
        if ticket < 0:
            break
        member = members[ticket]
        stream, h = streams[member], duration / max(substeps[member], 1)
{constants}
        for k in range({readings}):
            readings[member, k] = 0.0
        for first in range(0, count, BLOCK):
            for axis in range({dimension}):
                for i in range(BLOCK):
                    rows[uint64(axis * BLOCK + i)] = positions[member, axis, uint64(first + i)]
            for i in range(BLOCK):
{before}
            for _ in range(substeps[member]):
                for k in range(draws * {dimension}):
                    row = {dimension} + k if k < {dimension} else {rows} - {dimension} + k
                    fill_normal(stream, rows, row * BLOCK)
                for i in range({dimension} * BLOCK if draws > 1 else 0):
                    both = rows[{dimension} * BLOCK + i] + rows[{rows} * BLOCK + i]
                    rows[{dimension} * BLOCK + i] = both * real(0.5**0.5)
                for i in range(BLOCK):
{substep}
            for i in range(BLOCK):
{after}
            for axis in range({dimension}):
                for i in range(BLOCK):
                    positions[member, axis, uint64(first + i)] = rows[uint64(axis * BLOCK + i)]
            live = min(BLOCK, count - first)
            for k in range({readings}):
                readings[member, k] += total(rows, (2 * {dimension} + k) * BLOCK, live)
            for k in range(tally.shape[1]):
                for i in range(live):
                    tally[member, k, first + i] = rows[(2 * {dimension} + k) * BLOCK + i]
        for k in range({readings}):
            readings[member, k] /= count
        fetch_add(queue, FINISHED, 1)
    if rank or not await_briefly(queue, members.size):
        return False
    finite = True
    for member in members:
        for k in range({readings}):
            finite &= math.isfinite(readings[member, k])
    return finite
"""


class Variant(NamedTuple):
    """What a kernel's code depends on, besides the equations. See `Scheme`."""

    rough: bool = False
    double: bool = False

    @property
    def real(self) -> str:
        return "f8" if self.double else "f4"


@functools.lru_cache(maxsize=64)
def particle_kernel(equations: Equations, variant: Variant) -> Callable[..., bool]:
    """The compiled `advance`. It serves every value of the parameters and controls.

    Threads share the members through `queue`. The one of `rank` 0 opens it, and returns True if
    it saw all of them finish with finite readings.
    """
    return compile_source(kernel_source(equations, variant)).advance


def kernel_source(equations: Equations, variant: Variant) -> str:
    """Rows of the scratch array: positions, noise, U before, U after, W_nc, then the moments."""
    x, d = equations.coordinates, len(equations.coordinates)
    heun = Heun(equations, variant)
    printer = heun.printer
    load = [f"{symbol} = {row(axis)}" for axis, symbol in enumerate(x)]
    observed = {row(2 * d + 3 + k): moment for k, moment in enumerate(equations.moments)}
    before = printer.assignments({row(2 * d): equations.potential, row(2 * d + 2): sympy.S.Zero})
    after = printer.assignments({row(2 * d + 1): equations.potential, **observed})
    substep = heun.lines([row(d + axis) for axis in range(d)], row(2 * d + 2))
    substep += [f"{row(axis)} = z{axis}" for axis in range(d)]
    return PREAMBLE.format(imports=printer.imports) + _SOURCE.format(
        real=variant.real,
        dimension=d,
        readings=3 + len(observed),
        rows=2 * d + 3 + len(observed),
        constants=indented(heun.constant_lines(), 2),
        before=indented(load + before, 4),
        substep=indented(load + substep, 5),
        after=indented(load + after, 4),
    )


class Heun:
    """The lines of one substep from x, by way of the trial point y, to z."""

    def __init__(
        self, equations: Equations, variant: Variant, others: Iterable[sympy.Symbol] = ()
    ) -> None:
        self._equations, self._rough, d = equations, variant.rough, len(equations.coordinates)
        self.trial, self.end = (sympy.symbols(f"{name}:{d}", real=True) for name in "yz")
        varying = [*equations.coordinates, *self.trial, *self.end, *others]
        self.printer = Printer(varying, variant.double)
        self.kick = sympy.sqrt(2 * equations.mobility * equations.kT * STEP)

    def constant_lines(self) -> list[str]:
        """To be asked for last, when all else has been printed."""
        equations = self._equations
        inputs = [*equations.parameters, *equations.frame, TOP_SPEED]
        return [
            *(f"{symbol} = constants[member, {i}]" for i, symbol in enumerate(inputs)),
            *(f"{symbol} = controls[member, {i}]" for i, symbol in enumerate(equations.controls)),
            *self.printer.constant_lines(),
        ]

    def at(self, point: Iterable[sympy.Expr], expression: sympy.Expr) -> sympy.Expr:
        return expression.xreplace(dict(zip(self._equations.coordinates, point, strict=True)))

    def lines(self, noise: list[str], w_nc: str | None) -> list[str]:
        """With a wall, `y<axis>_sign` and `z<axis>_sign` are −1 where it has mirrored the point."""
        equations, printer, axes = self._equations, self.printer, range(len(noise))
        stage = {f"move{axis}": STEP * drift for axis, drift in enumerate(equations.drift)}
        forced = [axis for axis in axes if equations.force[axis] != 0 and w_nc]
        if forced and not self._rough:
            stage["gain"] = STEP * equations.input_power
        forces = {f"force{axis}": equations.force[axis] for axis in forced}
        lines = printer.assignments({"kick": self.kick, **stage, **forces}) + self._capped("move")
        for axis in axes:
            lines.append(f"w{axis} = kick * {noise[axis]}")
            lines.append(f"y{axis} = z{axis} = x{axis} + move{axis} + w{axis}")
        lines += self._mirrored("y")
        lines += printer.assignments(
            {f"next_{k}": self.at(self.trial, e) for k, e in stage.items()}
        )
        lines += self._capped("next_move")
        for axis in axes:
            sign = f"y{axis}_sign * " * self.has_wall(axis)
            lines.append(f"z{axis} += real(0.5) * ({sign}next_move{axis} - move{axis})")
        lines += self._mirrored("z")
        if forced and self._rough:
            lines += printer.assignments(
                {f"end_{k}": self.at(self.end, f) for k, f in forces.items()}
            )
            work = " + ".join(f"(force{a} + end_force{a}) * (z{a} - x{a})" for a in forced)
            lines.append(f"{w_nc} += real(0.5) * ({work})")
        elif forced:
            work = "".join(f" + force{axis} * w{axis}" for axis in forced)
            lines.append(f"{w_nc} += real(0.5) * (gain + next_gain){work}")
        for axis, period in enumerate(equations.periods):
            if period is not None:  # wrapping keeps the precision of long runs
                lines += printer.assignments({"period": period, "laps": self.end[axis] / period})
                lines.append(f"z{axis} -= period * np.rint(laps)")
        return lines

    def has_wall(self, axis: int) -> bool:
        return any((side, axis) in self._equations.walls for side in (0, 1))

    def _capped(self, name: str) -> list[str]:
        if not self._rough:
            return []
        lines = self.printer.assignments({"cap": maximum(1.5 * self.kick, STEP * TOP_SPEED)})
        for move in (f"{name}{axis}" for axis in range(len(self.trial))):
            # A formula may be 0/0 at a single point, which some particle is bound to hit.
            lines.append(f"{move} = {move} if {move} == {move} else real(0)")
            lines.append(f"{move} = cap if {move} > cap else -cap if {move} < -cap else {move}")
        return lines

    def _mirrored(self, point: str) -> list[str]:
        lines, walls = [], self._equations.walls
        for axis in filter(self.has_wall, range(len(self.trial))):
            x, own = f"{point}{axis}", [side for side in (0, 1) if (side, axis) in walls]
            lines.append(f"{x}_sign = real(1)")
            for side in own:
                past = f"{x} {'<>'[side]} wall"
                lines += self.printer.assignments({"wall": walls[side, axis]})
                lines.append(f"{x}_sign = -{x}_sign if {past} else {x}_sign")
                lines.append(f"{x} = wall + (wall - {x}) if {past} else {x}")
            for side in own:  # on the wall itself the potential may be infinite
                wall = walls[side, axis]
                inset = (1 - 2 * side) * (1e-4 * self.kick + self.printer.epsilon * Magnitude(wall))
                lines += self.printer.assignments({"wall": wall + inset})
                lines.append(f"{x} = wall if {x} {'<>'[side]} wall else {x}")
        return lines


def row(index: int) -> str:
    return f"rows[{index * BLOCK} + i]"


def indented(lines: Iterable[str], levels: int) -> str:
    return "\n".join("    " * levels + line for line in lines)
