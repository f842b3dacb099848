"""How large rounding errors can be, so that a derivative never divides by them.

Errors go with each column's own size. Judged by the largest value alone, the small but exact
eigenvalues of a graded matrix would count as rounding errors.
"""

import jax.numpy as jnp
from jax import Array, lax

from orthojax._backend.reductions import total
from orthojax._core.dtypes import epsilon, tolerance
from orthojax._core.scalars import abs2
from orthojax._dense.products import matmul


def rounding_level(lengths: Array) -> Array:
    """The error that columns of these lengths may carry, from the row of all of them."""
    floor = epsilon(lengths) ** 2
    return tolerance(lengths.shape[-1], lengths.dtype) / 4 * jnp.clip(lengths, floor, 1 / floor)


def inherited_error(vectors: Array, error: Array) -> Array:
    """The error that each vector draws from columns with this row of errors."""
    # The square of a zero column's error underflows.
    return jnp.sqrt(total(abs2(vectors) * error.mT**2, (-2,)) + jnp.finfo(error.dtype).tiny)


def value_error(m: Array, left: Array, values: Array, right: Array, error: Array) -> Array:
    """The error of each computed eigenvalue or singular value of m, as a row.

    It is the `error` of the columns that its vector draws on, plus the solver's own error, which
    the distance to the Rayleigh quotient shows.
    """
    m, left, values, right = lax.stop_gradient((m, left, values, right))
    quotients = total((left.conj() * matmul(m, right)).real, (-2,))
    return inherited_error(right, error) + 2 * jnp.abs(quotients - values)
