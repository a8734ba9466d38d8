"""Checks of matrix products and polynomial identities, at one random point mod p.

Each takes its point from the key. "No" is always right, and "yes" is wrong with the stated chance,
provided that the input does not depend on the key.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, SupportsIndex, TypeAlias

from auditd.fingerprint.key import Key

Matrix: TypeAlias = Sequence[Sequence[SupportsIndex]]


def _point(key: Key, size: int) -> list[int]:
    return [int.from_bytes(key.secret(f"point {n}"), "little") % key.p for n in range(size)]


def _width(name: str, matrix: Matrix) -> int:
    widths = set(map(len, matrix))
    if len(widths) != 1:
        raise ValueError(f"{name} needs at least one row, and rows of one length")
    return widths.pop()


def _times(matrix: Matrix, vector: list[int], p: int) -> list[int]:
    # index() refuses floats, and frees fixed-width integers such as NumPy's from overflow.
    return [sum(map(operator.mul, map(operator.index, row), vector)) % p for row in matrix]


def is_product(a: Matrix, b: Matrix, c: Matrix, *, key: Key | None = None) -> bool:
    """Freivalds' check that a·b = c for integer matrices, in time linear in their entries.

    It compares a·(b·v) with c·v. A wrong c passes with a chance of at most 1/p, plus the chance
    that p divides a given entry of a·b - c, which `divisor_chance` bounds.

    >>> a, b = [[1, 2], [3, 4]], [[5], [6]]
    >>> is_product(a, b, [[17], [39]]), is_product(a, b, [[17], [40]])
    (True, False)
    """
    inner, width = _width("a", a), _width("b", b)
    if inner != len(b):
        raise ValueError(f"a has {inner} columns and b has {len(b)} rows, so they have no product")
    if (len(c), _width("c", c)) != (len(a), width):
        return False
    key = key or Key.generate()
    vector = _point(key, width)
    return _times(a, _times(b, vector, key.p), key.p) == _times(c, vector, key.p)


class _Modular:
    """An integer mod p. Polynomials are run on these, so that x ** 10**9 stays small."""

    __slots__ = ("p", "value")

    def __init__(self, value: int, p: int) -> None:
        self.value = value % p
        self.p = p

    def __add__(self, other: "_Modular | int") -> "_Modular":
        return _Modular(self.value + _integer(other), self.p)

    def __sub__(self, other: "_Modular | int") -> "_Modular":
        return _Modular(self.value - _integer(other), self.p)

    def __rsub__(self, other: int) -> "_Modular":
        return -self + other

    def __mul__(self, other: "_Modular | int") -> "_Modular":
        return _Modular(self.value * _integer(other), self.p)

    def __pow__(self, exponent: int) -> "_Modular":
        if not isinstance(exponent, int) or exponent < 0:
            raise ValueError("a polynomial's exponents are integers, at least 0")
        return _Modular(pow(self.value, exponent, self.p), self.p)

    def __neg__(self) -> "_Modular":
        return _Modular(-self.value, self.p)

    def __pos__(self) -> "_Modular":
        return self

    __radd__ = __add__
    __rmul__ = __mul__


def _integer(value: "_Modular | int") -> int:
    return value.value if isinstance(value, _Modular) else operator.index(value)


def same_polynomial(
    f: Callable[..., Any], g: Callable[..., Any], variables: int = 1, *, key: Key | None = None
) -> bool:
    """The Schwartz-Zippel test that two functions compute one polynomial over the integers.

    They may use +, -, * and ** on their arguments and on integers. Different polynomials of total
    degree d pass with a chance of at most d/p, plus the chance that p divides a given coefficient
    of f - g, which `divisor_chance` bounds.

    >>> same_polynomial(lambda x, y: (x + y) * (x - y), lambda x, y: x**2 - y**2, variables=2)
    True
    >>> same_polynomial(lambda x: (x + 1) ** 10**9, lambda x: x ** 10**9 + 1)
    False
    """
    if variables < 1:
        raise ValueError(f"a polynomial has at least one variable, not {variables}")
    key = key or Key.generate()
    point = [_Modular(x, key.p) for x in _point(key, variables)]
    return (_integer(f(*point)) - _integer(g(*point))) % key.p == 0
