"""Write a system's particle kernel: Heun's method, which has weak order 2 for additive noise.

    x̃ = x + h f(x) + ΔW,    x ← x + h (f(x) + f(x̃)) / 2 + ΔW,    ΔW = √(2 μ kT h) ξ

W_nc takes Itô's form, h (P(x) + P(x̃)) / 2 + F(x)·ΔW with P the input power. The midpoint sum of
F∘dx would be of first order only.
"""

import functools
from collections.abc import Callable, Iterable

import sympy

from lorentz_gym.physics.definition.equations import Equations
from lorentz_gym.physics.particles.printer import Float32Printer
from lorentz_gym.physics.particles.vector_noise import BLOCK
from lorentz_gym.runtime.compiler import compile_source

WEAK_ORDER = 2

# All that a block needs sits in one array at constant offsets, so that LLVM sees no aliasing.
_SOURCE = """\
import math

import numpy as np
from numpy import float32, uint64

from lorentz_gym.runtime.compiler import entry_point
from lorentz_gym.runtime.compiler import summing
from lorentz_gym.physics.particles.vector_math import cos_turns
from lorentz_gym.physics.particles.vector_math import exp
from lorentz_gym.physics.particles.vector_math import log
from lorentz_gym.physics.particles.vector_math import sin_turns
from lorentz_gym.physics.particles.vector_math import tanh
from lorentz_gym.physics.particles.vector_noise import BLOCK
from lorentz_gym.physics.particles.vector_noise import fill_normal
from lorentz_gym.physics.particles.vector_queue import FINISHED
from lorentz_gym.physics.particles.vector_queue import await_briefly
from lorentz_gym.physics.particles.vector_queue import fetch_add
from lorentz_gym.physics.particles.vector_queue import open_queue
from lorentz_gym.physics.particles.vector_queue import take


@summing
def total(rows, first, count):
    result = 0.0
    for i in range(count):
        result += rows[uint64(first + i)]
    return result


@entry_point(
    "b1(i8, i8[::1], i8[::1], f4[:, :, ::1], i8, u4[:, ::1], f8[:, ::1], f8[:, ::1], f8, i8[::1],"
    " f8[:, ::1], f8[:, :, ::1])"
)
def advance(
    rank, queue, members, positions, count, streams, controls, constants, duration, substeps,
    readings, tally,
):
    rows = np.empty({rows} * BLOCK, float32)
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
                for axis in range({dimension}):
                    fill_normal(stream, rows, ({dimension} + axis) * BLOCK)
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


@functools.lru_cache(maxsize=64)
def particle_kernel(equations: Equations) -> Callable[..., bool]:
    """The compiled `advance`. It serves every value of the parameters and controls.

    Threads share the members through `queue`. The one of `rank` 0 opens it, and returns True if
    it saw all of them finish with finite readings.
    """
    return compile_source(kernel_source(equations)).advance


def kernel_source(equations: Equations) -> str:
    """Rows of the scratch array: positions, noise, U before, U after, W_nc, then the moments."""
    x, d = equations.coordinates, len(equations.coordinates)
    trial = sympy.symbols(f"y:{d}", real=True)
    printer = Float32Printer([*x, *trial])
    load = [f"{symbol} = {_row(axis)}" for axis, symbol in enumerate(x)]
    observed = {_row(2 * d + 3 + k): moment for k, moment in enumerate(equations.moments)}
    before = printer.assignments({_row(2 * d): equations.potential, _row(2 * d + 2): sympy.S.Zero})
    after = printer.assignments({_row(2 * d + 1): equations.potential, **observed})
    substep = _substep(equations, printer, trial)
    inputs = [
        f"{s} = constants[member, {i}]"
        for i, s in enumerate(equations.parameters + equations.frame)
    ]
    inputs += [f"{s} = controls[member, {i}]" for i, s in enumerate(equations.controls)]
    return _SOURCE.format(
        dimension=d,
        readings=3 + len(observed),
        rows=2 * d + 3 + len(observed),
        constants=_indented(inputs + printer.constant_lines(), 2),
        before=_indented(load + before, 4),
        substep=_indented(load + substep, 5),
        after=_indented(load + after, 4),
    )


def _substep(
    equations: Equations,
    printer: Float32Printer,
    trial: list[sympy.Symbol],
) -> list[str]:
    x, d, h = equations.coordinates, len(trial), sympy.Symbol("h", positive=True)
    amplitude = sympy.sqrt(2 * equations.mobility * equations.kT * h)
    stage = {f"move{axis}": h * drift for axis, drift in enumerate(equations.drift)}
    stage["gain"] = h * equations.input_power
    first = {**stage, **{f"force{axis}": force for axis, force in enumerate(equations.force)}}
    at_trial = dict(zip(x, trial, strict=True))
    lines = printer.assignments({"amplitude": amplitude, **first})
    for axis in range(d):
        lines.append(f"w{axis} = amplitude * {_row(d + axis)}")
        lines.append(f"y{axis} = x{axis} + move{axis} + w{axis}")
    lines += printer.assignments({f"next_{k}": e.xreplace(at_trial) for k, e in stage.items()})
    noise_work = [f" + force{axis} * w{axis}" for axis, f in enumerate(equations.force) if f != 0]
    lines.append(f"{_row(2 * d + 2)} += float32(0.5) * (gain + next_gain){''.join(noise_work)}")
    for axis, period in enumerate(equations.periods):
        lines.append(f"y{axis} += float32(0.5) * (next_move{axis} - move{axis})")
        if period is not None:  # wrapping keeps the precision of long runs
            lines += printer.assignments({"period": period, "laps": trial[axis] / period})
            lines.append(f"y{axis} -= period * np.rint(laps)")
        lines.append(f"{_row(axis)} = y{axis}")
    return lines


def _row(index: int) -> str:
    return f"rows[{index * BLOCK} + i]"


def _indented(lines: Iterable[str], levels: int) -> str:
    return "\n".join("    " * levels + line for line in lines)
