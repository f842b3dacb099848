"""A polynomial of degree 12 for the exponential of skew matrices, arranged for four products.

The arrangement is that of Sastre, and of Bader, Blanes and Casas: p = (U + V)(U − V) + W, where U
has degree 6 and V and W have degree 3.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

# The constant term of U is free. From about 2.5 on, U² − p leads with a positive coefficient, so
# that V is real; 3 gives the smallest terms, and so the least rounding.
_CONSTANT = 3.0


class Scheme(NamedTuple):
    """With Y = A³·high(A), p(A) = (Y + plus(A))·(Y + minus(A)) + rest(A), for ‖A‖₂ ≤ radius.

    Each cubic is given by its coefficients, lowest power first.
    """

    radius: float
    high: list[float]
    plus: list[float]
    minus: list[float]
    rest: list[float]


@functools.cache
def scheme(eps: float) -> Scheme:
    """Derive the coefficients for a dtype with this spacing."""
    # Interpolating exp at 0 and at 12 Chebyshev nodes of [−ir, ir] errs by 4·(r/2)¹³/13!. That is
    # held to eps/4, since the derivative of the error is several times larger.
    radius = 2 * (eps / 16 * math.factorial(13)) ** (1 / 13)
    chebyshev = Chebyshev.basis(12, domain=[-radius, radius]).convert(kind=Polynomial).coef
    nodes = Polynomial([0, *np.multiply(chebyshev, (1j ** np.arange(13)).real)])
    target = Polynomial([1 / math.factorial(k) for k in range(40)]) % nodes

    u = _leading_root(target, 6) + _CONSTANT
    v = _leading_root(u * u - target, 3)
    # With equal constant terms U − V vanishes at 0, so a tiny A loses no digits to cancellation.
    v += _CONSTANT
    rest = target - (u * u - v * v)
    cubics = ([0, *u.coef[4:]], (u + v).coef[:4], (u - v).coef[:4], rest.coef[:4])
    return Scheme(radius, *([float(c) for c in cubic] for cubic in cubics))


def _leading_root(p: Polynomial, degree: int) -> Polynomial:
    """The polynomial without constant term whose square matches p above the power `degree`."""
    root = np.zeros(degree + 1)
    root[degree] = math.sqrt(p.coef[2 * degree])
    for k in range(degree - 1, 0, -1):
        root[k] = (p.coef[degree + k] - np.convolve(root, root)[degree + k]) / (2 * root[degree])
    return Polynomial(root)
