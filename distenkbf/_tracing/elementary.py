"""sin, cos, exp, log, tanh and powers on whole vectors, to a few units in the last place.

Each reduces its argument to a short interval and sums a polynomial there. The polynomials are
Taylor series, shortened in exact arithmetic by Chebyshev's economisation.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import cache

from .scalars import libm
from .vectors import Vector

# Adding this rounds a number to an integer, and leaves that integer in the sum's low bits.
_ROUNDER = 1.5 * 2**52
_LARGEST_REDUCIBLE_ANGLE = 2.0**30
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_ONE_BITS = 1023 << 52


def _inverse_tangent(inverse: int, sign: int) -> Fraction:
    """arctan (sign -1) or artanh (sign 1) of 1 / inverse."""
    return sum((Fraction(sign**k, (2 * k + 1) * inverse ** (2 * k + 1)) for k in range(40)), _NIL)


def _in_parts(number: Fraction, count: int) -> list[float]:
    """Doubles that sum to a number. All are positive, so that sin(-0) keeps its sign."""
    parts = []
    for _ in range(count):
        nearest = float(number)
        parts.append(nearest if nearest <= number else math.nextafter(nearest, 0))
        number -= Fraction(parts[-1])
    return parts


_NIL = Fraction(0)
_PI = _in_parts(16 * _inverse_tangent(5, -1) - 4 * _inverse_tangent(239, -1), 3)
_LOG_2 = _in_parts(2 * _inverse_tangent(3, 1), 2)
_TWO_THIRDS = _in_parts(Fraction(2, 3), 2)

# The k-th Taylor coefficient, the interval, and the number of terms to keep.
_SERIES: dict[str, tuple[Callable[[int], Fraction], float, float, int]] = {
    # (sin(r) / r - 1) / z, in z = r²
    "sin": (lambda k: Fraction(-((-1) ** k), math.factorial(2 * k + 3)), 0, 2.46875, 8),
    # (exp(r) - 1 - r) / r²
    "exp": (lambda k: Fraction(1, math.factorial(k + 2)), -45 / 128, 45 / 128, 11),
    # (2 artanh(s) - 2 s) / s³, and the same without its first term and over z, in z = s²
    "log": (lambda k: Fraction(2, 2 * k + 3), 0, 31 / 1024, 7),
    "long log": (lambda k: Fraction(2, 2 * k + 5), 0, 31 / 1024, 8),
}


@cache
def _coefficients(name: str) -> list[float]:
    taylor, start, end, kept = _SERIES[name]
    centre, radius = (Fraction(end) + Fraction(start)) / 2, (Fraction(end) - Fraction(start)) / 2
    series = [taylor(k) for k in range(kept + 5)]
    chebyshev = [[Fraction(1)], [-centre / radius, 1 / radius]]
    while len(chebyshev) < len(series):
        terms = zip(
            [_NIL, *chebyshev[-1]],
            [*chebyshev[-1], _NIL],
            [*chebyshev[-2], _NIL, _NIL],
            strict=True,
        )
        chebyshev.append(
            [2 * (raised - centre * same) / radius - old for raised, same, old in terms]
        )
    while len(series) > kept:
        top = chebyshev.pop()
        series = [c - series[-1] / top[-1] * t for c, t in zip(series, top, strict=True)][:-1]
    return [float(coefficient) for coefficient in series]


def _polynomial(name: str, x: Vector) -> Vector:
    *lower, highest = _coefficients(name)
    total = x.code.vector(highest)
    for coefficient in reversed(lower):
        total = total.fused(x, coefficient)
    return total


def _reduce(x: Vector, period: list[float]) -> tuple[Vector, Vector]:
    """x less the nearest multiple of a period, and that multiple's count plus the rounder."""
    rounded = x.fused(1 / period[0], _ROUNDER)
    count = rounded - _ROUNDER
    for part in period:
        x = count.fused(-part, x)
    return x, rounded


def _folded(x: Vector, name: str) -> Vector:
    """The angle within ±π/2 whose sine is the sine, or the cosine, of x."""
    if name == "sin":
        rounded = x.fused(1 / _PI[0], _ROUNDER)
        count = rounded - _ROUNDER
    else:
        rounded = x.fused(1 / _PI[0], 0.5) + _ROUNDER
        count = rounded - _ROUNDER - 0.5
    rest = x
    for part in _PI:
        rest = count.fused(-part, rest)
    signed = (rest.viewed_as("i64") ^ (rounded.viewed_as("i64") << 63)).viewed_as("double")
    is_huge = abs(x) > _LARGEST_REDUCIBLE_ANGLE
    return x.code.mend(signed, is_huge, lambda: libm("asin", libm(name, x)))


def _short_sine(angle: Vector) -> Vector:
    square = angle * angle
    sine = angle * _polynomial("sin", square).fused(square, 1.0)
    # Rounding must not take it past 1, where a root or an arcsine would fail.
    sine = (sine > 1.0).choose(1.0, sine)
    return (sine < -1.0).choose(-1.0, sine)


def sin(x: Vector) -> Vector:
    return _short_sine(x.code.mend(x, abs(x) > math.pi / 2, lambda: _folded(x, "sin")))


def cos(x: Vector) -> Vector:
    return _short_sine(_folded(x, "cos"))


def _two_to_the(rounded: Vector) -> Vector:
    return ((rounded.viewed_as("i64") << 52) + _ONE_BITS).viewed_as("double")


def exp(x: Vector, correction: Vector | None = None) -> Vector:
    # Beyond these the result is 0 or inf anyway. NaN passes through.
    x = (x < -750.0).choose(-750.0, x)
    x = (x > 750.0).choose(750.0, x)
    rest, rounded = _reduce(x, _LOG_2)
    if correction is not None:
        rest += (abs(x) < 750.0).choose(correction, 0.0)
    near_one = _polynomial("exp", rest).fused(rest, 1.0).fused(rest, 1.0)
    # Scaling in two halves lets the result overflow, or underflow gradually.
    half = (rounded - _ROUNDER).fused(0.5, _ROUNDER)
    return near_one * _two_to_the(half) * _two_to_the(rounded - half + _ROUNDER)


def tanh(x: Vector) -> Vector:
    size = abs(x)
    rest, rounded = _reduce(2.0 * (size > 20.0).choose(20.0, size), _LOG_2)
    scale = _two_to_the(rounded)
    growth = _polynomial("exp", rest).fused(rest * rest, rest).fused(scale, scale - 1.0)
    return (growth / (growth + 2.0)).intrinsic("copysign", x)


def _split(x: Vector) -> tuple[Vector, Vector]:
    """m between √½ and √2, and e, such that a positive x is m 2^e."""
    is_subnormal = x < 2.0**-1022
    bits = is_subnormal.choose(x * 2.0**54, x).viewed_as("i64") + (_ONE_BITS - _ROOT_HALF_BITS)
    mantissa = ((bits & (2**52 - 1)) + _ROOT_HALF_BITS).viewed_as("double")
    biased = ((bits >> 52) | ((1023 + 52) << 52)).viewed_as("double")
    return mantissa, biased - is_subnormal.choose(2.0**52 + 1023 + 54, 2.0**52 + 1023)


def _log_at_the_edges(x: Vector, usual: Vector) -> Vector:
    edge = x.equals(0.0).choose(-math.inf, (x < 0.0).choose(math.nan, x))
    return ((x > 0.0) & (x < math.inf)).choose(usual, edge)


def log(x: Vector) -> Vector:
    mantissa, exponent = _split(x)
    excess = mantissa - 1.0
    ratio = excess / (mantissa + 1.0)
    square = ratio * ratio
    # log m = 2 artanh(ratio), arranged so that the leading term is exact.
    log_mantissa = ratio.fused(_polynomial("log", square).fused(square, -excess), excess)
    return _log_at_the_edges(x, exponent.fused(_LOG_2[0], exponent.fused(_LOG_2[1], log_mantissa)))


def _exact_product(x: Vector, y: Vector | float) -> tuple[Vector, Vector]:
    product = x * y
    return product, x.fused(y, -product)


def _exact_sum(larger: Vector, smaller: Vector) -> tuple[Vector, Vector]:
    total = larger + smaller
    return total, (larger - total) + smaller


def _long_log(x: Vector) -> tuple[Vector, Vector]:
    """log x as a sum of two doubles, since a power magnifies its error up to 700 times."""
    mantissa, exponent = _split(x)
    above, below = mantissa - 1.0, mantissa + 1.0
    inverse = 1.0 / below
    ratio = above * inverse
    negated = -ratio
    ratio_error = negated.fused(mantissa - (below - 1.0), negated.fused(below, above)) * inverse
    square, square_error = _exact_product(ratio, ratio)
    cube, cube_error = _exact_product(square, ratio)
    cubic, error = _exact_product(cube, _TWO_THIRDS[0])
    error = square_error.fused(ratio, cube_error).fused(_TWO_THIRDS[0], error)
    error = cube.fused(_polynomial("long log", square).fused(square, _TWO_THIRDS[1]), error)
    error = ratio_error.fused(2.0 * square.fused(square + 1.0, 1.0), error)
    whole, whole_error = _exact_product(exponent, _LOG_2[0])
    total, first_error = _exact_sum(whole, 2.0 * ratio)
    total, second_error = _exact_sum(total, cubic)
    error += exponent.fused(_LOG_2[1], whole_error) + (first_error + second_error)
    total, error = _exact_sum(total, error)
    return _log_at_the_edges(x, total), error


def power(x: Vector, y: Vector) -> Vector:
    size = abs(x)
    logarithm, error = _long_log(size)
    product, product_error = _exact_product(y, logarithm)
    result = size.equals(1.0).choose(1.0, exp(product, y.fused(error, product_error)))
    is_fraction = y.intrinsic("floor").differs(y)
    half = 0.5 * y
    is_odd = half.intrinsic("floor").differs(half) & (is_fraction ^ 1)
    result = is_odd.choose(result.intrinsic("copysign", x), result)
    result = ((x < 0.0) & (x > -math.inf) & is_fraction).choose(math.nan, result)
    return y.equals(0.0).choose(1.0, result)
