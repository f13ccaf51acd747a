"""A system's symbolic form: the potential and force as stated, and all that follows from them."""

import functools
import itertools
import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy
from sympy.printing.numpy import NumPyPrinter

from lorentz_gym.physics.definition.formulas import Formula, degree, read_formula
from lorentz_gym.physics.definition.piecewise import NUMPY_FUNCTIONS, Sign, switches
from lorentz_gym.runtime.arrays import Array
from lorentz_gym.runtime.errors import InputError

# Products of different unbounded coordinates are observed only up to this many of them.
_CROSS_MOMENT_COORDINATES = 4


def _symbols(prefix: str, count: int) -> list[sympy.Symbol]:
    """Symbols carry our own names, so that no user text reaches generated code."""
    return [sympy.Symbol(f"{prefix}{index}", real=True) for index in range(count)]


class Equations:
    """dx = μ (F − ∇U) dt + √(2 μ kT) dW, with parameters and controls left as symbols."""

    def __init__(self, definition: Mapping[str, Any]) -> None:
        self.coordinate_names: list[str] = list(definition["coordinates"])
        self.control_names = [name for group in definition["controls"] for name in group["names"]]
        self.parameters = _symbols("p", len(definition["parameters"]))
        self.coordinates = _symbols("x", len(self.coordinate_names))
        self.controls = _symbols("c", len(self.control_names))
        names = [*definition["parameters"], *self.coordinate_names, *self.control_names]
        symbols = [*self.parameters, *self.coordinates, *self.controls]
        self._names = {name: Formula(s) for name, s in zip(names, symbols, strict=True)}
        for name, source in definition["definitions"].items():
            self._names[name] = read_formula(source, self._names, f"the definition {name}")
        self.mobility = self._names["mobility"].expression
        self.kT = self._names["kT"].expression
        self.potential = read_formula(definition["potential"], self._names, "potential").expression
        self.periods: list[sympy.Expr | None] = []
        self.walls: dict[tuple[int, int], sympy.Expr] = {}  # by side (0 is low) and coordinate
        self.force: list[sympy.Expr] = []
        self.positive: dict[str, sympy.Expr] = {}
        self.natural_scales: dict[int, sympy.Expr] = {}
        self._read_coordinates(definition["coordinates"])
        for name, control in zip(self.control_names, self.controls, strict=True):
            if not self.potential.has(control):
                raise InputError(f"The control {name} is not in the potential. Use or remove it.")

    def constant(self, source: object, where: str) -> sympy.Expr:
        """Read a formula that may depend on parameters only."""
        expression = read_formula(source, self._names, where).expression
        if not expression.free_symbols <= set(self.parameters):
            raise InputError(f"{where} = {source!r} is not constant. Use only parameters in it.")
        return expression

    def unused_parameters(self, definition: Mapping[str, Any]) -> list[str]:
        """Those that no formula of `definition` needs, which must have these equations' shape."""
        groups, entries = definition["controls"], definition["coordinates"].values()
        sources = [*definition["objective"].values(), "mobility*kT*dt*steps"]
        sources += [e[key] for e in entries for key in ("centre", "scale") if key in e]
        for values in (value for g in groups for key, value in g.items() if key != "names"):
            sources += values if isinstance(values, list) else [values]
        formulas = [read_formula(source, self._names, "a formula").expression for source in sources]
        formulas += [self.potential, *self.force, *self.positive.values(), *self.walls.values()]
        used = set().union(*(formula.free_symbols for formula in formulas))
        pairs = zip(definition["parameters"], self.parameters, strict=True)
        return [name for name, symbol in pairs if symbol not in used]

    def _read_coordinates(self, coordinates: Mapping[str, Any]) -> None:
        for name, entry in coordinates.items():
            where = f"the period of {name}"
            period = self.constant(entry["period"], where) if "period" in entry else None
            if period is not None:
                self.positive[where] = period
            force = read_formula(entry.get("force", 0), self._names, f"the force on {name}")
            if force.expression.has(*self.controls):
                raise InputError(
                    f"The force on {name}, {entry['force']!r}, depends on a control. "
                    "Controls act through the potential: move that term there."
                )
            for side, key in enumerate(("low", "high")):
                if key in entry:
                    wall = self.constant(entry[key], f"the {key} wall of {name}")
                    self.walls[side, len(self.periods)] = wall
            self.periods.append(period)
            self.force.append(force.expression)
        for index, (name, entry) in enumerate(coordinates.items()):
            if "propulsion" in entry:
                self.force[index] += self._add_propulsion(name, entry["propulsion"]) / self.mobility

    def _add_propulsion(self, name: str, propulsion: Mapping[str, Any]) -> sympy.Expr:
        """Add the coordinate y that carries active noise, and return the velocity it gives.

        With ℓ = √(μ kT τ), y/ℓ is the heading of a Brownian swimmer, or the Ornstein-Uhlenbeck
        velocity over its r.m.s. In that unit y feels the same noise as every other coordinate.
        """
        where = f"the persistence of {name}"
        speed = self.constant(propulsion["speed"], f"the speed of {name}")
        persistence = self.positive[where] = self.constant(propulsion["persistence"], where)
        length = sympy.sqrt(self.mobility * self.kT * persistence)
        y = _symbols("x", len(self.coordinates) + 1)[-1]
        self.natural_scales[len(self.coordinates)] = length
        self.coordinates.append(y)
        self.coordinate_names.append(f"{name} propulsion")
        self.force.append(sympy.S.Zero)
        if propulsion["kind"] == "brownian":
            self.periods.append(2 * sympy.pi * length)
            return speed * sympy.cos(y / length)
        self.periods.append(None)
        self.potential += y**2 / (2 * self.mobility * persistence)
        return speed * y / length

    @functools.cached_property
    def drift(self) -> list[sympy.Expr]:
        """μ (F − ∇U)."""
        pairs = zip(self.force, self.coordinates, strict=True)
        return [self.mobility * (force - derivative(self.potential, x)) for force, x in pairs]

    @functools.cached_property
    def drift_slopes(self) -> list[sympy.Expr]:
        """∂ drift_i / ∂x_j, row by row."""
        return [derivative(drift, x) for drift in self.drift for x in self.coordinates]

    @functools.cached_property
    def input_power(self) -> sympy.Expr:
        """F·drift + μ kT ∇·F: the mean rate of F∘dx, by Itô's lemma."""
        terms = zip(self.force, self.drift, self.coordinates, strict=True)
        return sympy.Add(*(f * v + self.mobility * self.kT * derivative(f, x) for f, v, x in terms))

    @functools.cached_property
    def is_linear(self) -> bool:
        """Whether a Gaussian ensemble stays Gaussian."""
        return (
            all(period is None for period in self.periods)
            and not self.walls
            and degree(self.potential, self.coordinates) <= 2
            and all(degree(force, self.coordinates) <= 1 for force in self.force)
        )

    @functools.cached_property
    def switches(self) -> list[sympy.Expr]:
        """Whole-numbered functions that change at each kink or jump of the potential or force."""
        return switches(sympy.Tuple(self.potential, *self.force), self.coordinates)

    @property
    def is_piecewise(self) -> bool:
        """Whether there is a wall, or a formula that may have a kink or a jump."""
        return bool(self.walls or self.switches)

    @functools.cached_property
    def has_moving_kink(self) -> bool:
        """Whether a control changes where a kink or a jump of the potential lies."""
        for switch in switches(self.potential, self.coordinates):
            test = switch.args[0]
            parts = sympy.Mul.make_args(sympy.factor_terms(test)) if switch.func is Sign else [test]
            if any(part.has(*self.coordinates) and part.has(*self.controls) for part in parts):
                return True
        return False

    @functools.cached_property
    def has_force(self) -> bool:
        return any(force != 0 for force in self.force)

    @functools.cached_property
    def inner_lines(self) -> list[sympy.Expr]:
        """The linear forms, like x − x0, inside functions and powers. Features lie at their 0."""
        lines = set()
        for part in sympy.Tuple(self.potential, *self.force).atoms(sympy.Function, sympy.Pow):
            if degree(part.args[0], self.coordinates) == 1:
                lines.add(part.args[0])
        return sorted(lines, key=sympy.default_sort_key)

    @functools.cached_property
    def working_coordinates(self) -> list[int]:
        """Those that a control or a force acts on, and all that are coupled to them."""
        found = {i for i, v in enumerate(self.drift) if v.has(*self.controls) or self.force[i] != 0}
        while True:
            felt = set().union(*(self.drift[i].free_symbols for i in found))
            wider = found | {i for i, x in enumerate(self.coordinates) if x in felt}
            if wider == found:
                return sorted(found)
            found = wider

    @functools.cached_property
    def frame(self) -> list[sympy.Symbol]:
        """Each coordinate's centre, then each one's scale. They follow the parameters."""
        return _symbols("s", 2 * len(self.coordinates))

    @functools.cached_property
    def moments(self) -> list[sympy.Expr]:
        """Observed means: 3 harmonics per periodic coordinate, then first and second moments."""
        harmonics, scaled = [], []
        for index, (x, period) in enumerate(zip(self.coordinates, self.periods, strict=True)):
            if period is None:
                scaled.append((x - self.frame[index]) / self.frame[len(self.periods) + index])
            else:
                c, s = sympy.cos(2 * sympy.pi * x / period), sympy.sin(2 * sympy.pi * x / period)
                harmonics += [c, s, 2 * c**2 - 1, 2 * s * c, c * (4 * c**2 - 3), s * (4 * c**2 - 1)]
        pairs = (
            itertools.combinations(scaled, 2) if len(scaled) <= _CROSS_MOMENT_COORDINATES else ()
        )
        return [*harmonics, *scaled, *(u**2 for u in scaled), *(u * v for u, v in pairs)]


def derivative(expression: sympy.Expr, variable: sympy.Symbol) -> sympy.Expr:
    """The derivative away from kinks."""
    return expression.diff(variable)


def equations_of(definition: Mapping[str, Any]) -> Equations:
    """The equations, shared by all systems that differ only in their parameters' values."""
    shape = {
        key: definition[key] for key in ("potential", "definitions", "coordinates", "controls")
    }
    return _equations(json.dumps({**shape, "parameters": list(definition["parameters"])}))


@functools.lru_cache(maxsize=64)
def _equations(text: str) -> Equations:
    return Equations(json.loads(text))


@functools.lru_cache(maxsize=512)
def _lambdified(equations: Equations, expressions: tuple[sympy.Expr, ...]) -> Callable[..., Any]:
    arguments = [equations.coordinates, equations.controls, equations.parameters + equations.frame]
    printer = NumPyPrinter({"user_functions": {name: name for name in NUMPY_FUNCTIONS}})
    return sympy.lambdify(
        arguments,
        list(expressions),
        [{"numpy": np, **NUMPY_FUNCTIONS}],
        printer,
        cse=True,
        docstring_limit=0,
    )


def vectorised(
    equations: Equations, expressions: Sequence[sympy.Expr], constants: Array
) -> Callable[[Array, Array], Array]:
    """A function of positions (..., d) and controls (..., m) that gives (..., len(expressions))."""
    function = _lambdified(equations, tuple(expressions))

    def evaluate(positions: Array, controls: Array) -> Array:
        x = [positions[..., index] for index in range(positions.shape[-1])]
        c = [controls[..., index] for index in range(controls.shape[-1])]
        result = np.empty((*np.broadcast(x[0], c[0]).shape, len(expressions)))
        for index, value in enumerate(function(x, c, constants)):
            result[..., index] = value
        return result

    return evaluate
