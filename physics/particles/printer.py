"""Turn sympy expressions into lines of float32 code."""

import math
from collections.abc import Mapping, Sequence

import sympy

_NAMES = {"atan": "np.arctan", "Abs": "abs", "sign": "np.sign", "power": "np.power"}
_SIN_TURNS, _COS_TURNS = sympy.Function("sin_turns"), sympy.Function("cos_turns")


class Float32Printer:
    """Whatever does not depend on `varying` is lifted out, to be computed once in float64."""

    def __init__(self, varying: Sequence[sympy.Symbol]) -> None:
        self._varying = set(varying)
        self._constants: dict[sympy.Expr, sympy.Symbol] = {}
        self._temporaries = sympy.numbered_symbols("t")

    def constant_lines(self) -> list[str]:
        """Assignments of the constants that the lines printed so far use."""
        return [f"{k} = float32({sympy.pycode(value)})" for value, k in self._constants.items()]

    def assignments(self, targets: Mapping[str, sympy.Expr]) -> list[str]:
        """Lines that compute all `targets`, sharing their common parts."""
        lifted = [self._lift(expression) for expression in targets.values()]
        shared, results = sympy.cse(lifted, self._temporaries)
        pairs = [*shared, *zip(targets, results, strict=True)]
        return [f"{name} = {self._print(expression)}" for name, expression in pairs]

    def _varies(self, expression: sympy.Expr) -> bool:
        return not expression.free_symbols.isdisjoint(self._varying)

    def _lift(self, expression: sympy.Expr) -> sympy.Expr:
        if not self._varies(expression):
            if expression.is_Number:
                return expression
            name = sympy.Symbol(f"k{len(self._constants)}")
            return self._constants.setdefault(expression.xreplace(_floats(expression)), name)
        if expression.is_Symbol:
            return expression
        if expression.is_Add or expression.is_Mul:
            fixed = expression.func(*(a for a in expression.args if not self._varies(a)))
            parts = [fixed, *filter(self._varies, expression.args)]
            return expression.func(*map(self._lift, parts))
        if expression.is_Pow:
            return self._lift_power(*expression.args)
        return self._lift_function(expression.func, expression.args[0])

    def _lift_power(self, base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
        if exponent.is_Rational and exponent.q <= 2:
            return sympy.Pow(self._lift(base), exponent)
        # A parameter may be a whole exponent of a negative base, which only the true power gives.
        return sympy.Function("power")(self._lift(base), self._lift(exponent))

    def _lift_function(self, function: type, argument: sympy.Expr) -> sympy.Expr:
        if function in (sympy.sin, sympy.cos, sympy.tan):
            turns = self._lift(argument / (2 * sympy.pi))
            sin, cos = _SIN_TURNS(turns), _COS_TURNS(turns)
            return {sympy.sin: sin, sympy.cos: cos, sympy.tan: sin / cos}[function]
        if function in (sympy.sinh, sympy.cosh):
            growth = sympy.Function("exp")(self._lift(argument))
            return (growth + (1 if function is sympy.cosh else -1) / growth) / 2
        return sympy.Function(function.__name__)(self._lift(argument))

    def _print(self, expression: sympy.Expr) -> str:
        if expression.is_Symbol:
            return str(expression)
        if expression.is_number:
            return f"float32({float(expression)!r})"
        if expression.is_Add or expression.is_Mul:
            sign = " + " if expression.is_Add else " * "
            return f"({sign.join(map(self._print, expression.args))})"
        if expression.is_Pow:
            base, size = self._print(expression.base), abs(expression.exp)
            factors = [base] * math.floor(size) + [f"np.sqrt({base})"] * (size.q == 2)
            product = f"({' * '.join(factors)})"
            return product if expression.exp > 0 else f"(float32(1) / {product})"
        name = expression.func.__name__
        return f"{_NAMES.get(name, name)}({', '.join(map(self._print, expression.args))})"


def _floats(expression: sympy.Expr) -> dict[sympy.Expr, sympy.Expr]:
    """Integers too large for a machine word, as floats."""
    large = [n for n in expression.atoms(sympy.Rational) if max(abs(n.p), n.q) > 2**53]
    return {n: sympy.Float(n, 17) for n in large}
