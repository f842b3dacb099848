"""Which method gives the polar factor, and which solves for its derivative.

| Input                                | On a CPU                          | On an accelerator |
|--------------------------------------|-----------------------------------|-------------------|
| real 2×2                             | a formula                         | the same          |
| real 3×3                             | a formula, or one step if near    | the formula       |
| large, square and ill conditioned    | the Gram matrix's eigenvectors    | Newton-Schulz     |
| the same, if those fail their check  | the SVD                           | Newton-Schulz     |
| tall, with n ≥ 4k                    | Newton-Schulz on the Gram matrix  | the same          |
| all others                           | Newton-Schulz, tuned at each step | from a table      |

docs/internals.md gives what each gains. A method takes tall matrices of any scale, and has no
derivative of its own.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from orthojax._backend import thresholds
from orthojax._backend.batching import run_batched
from orthojax._backend.hints import by_rows
from orthojax._backend.platform import by_platform
from orthojax._closed import polar as closed
from orthojax._core.entries import join, split
from orthojax._core.loops import any_in_batch
from orthojax._core.nan import is_finite, nan_unless
from orthojax._dense import lapack
from orthojax._dense.hermitian import diagonalize
from orthojax._dense.identity import batched_eye
from orthojax._dense.parts import adjoint, skew_part
from orthojax._dense.products import inner, matmul
from orthojax._polar import iteration, lyapunov, named
from orthojax._polar.gram_eigenvectors import Spectrum, by_gram
from orthojax._polar.gram_iteration import Quintic, in_runs
from orthojax._polar.iteration import of_order_one
from orthojax._polar.newton_schulz import LEAST_RATIO, Step, newton_schulz_step, polish
from orthojax._polar.singular_bounds import first_interval, measure_gram
from orthojax._polar.sweep import Gram, sweep_from_table, tuned_sweep, with_gram

# Tall matrices -> their polar factors, and what the derivative can use of the way there
Method: TypeAlias = Callable[[Array], tuple[Array, Spectrum | None]]

# Gaussian input has a squared spread of n. From this many times that, the singular values fall off
# too soon for `by_gram`.
_STEEP = 1.5

# A sweep on the Gram matrix lifts small singular values by at least this factor.
_GRAM_GAIN = 20.0


def automatic(m: Array) -> tuple[Array, Spectrum | None]:
    """The table above."""
    if thresholds.has_closed_form(m.shape, m.dtype):
        formula = functools.partial(_by_formula, m)
        tested = functools.partial(iteration.one_step_or, m, formula)
        return by_platform(cpu=tested if m.shape[-1] == 3 else formula, accelerator=formula), None
    if m.shape[-2] == m.shape[-1] >= thresholds.POLAR_BY_LAPACK:
        return _large(of_order_one(m))
    # An accelerator would rather scale first than wait for the test whether it must.
    m = by_platform(m, cpu=lambda m: m, accelerator=of_order_one)
    return iteration.converge(
        iteration.measure_unscaled(m), _plan(m, rescale=_rescale_on_cpu)
    ), None


def near_manifold(m: Array) -> tuple[Array, None]:
    """Newton-Schulz without a first scaling. Nearly orthogonal input costs two products."""
    return iteration.converge(
        iteration.measure_unscaled(m), _plan(m, rescale=iteration.rescale)
    ), None


def closed_form(m: Array) -> tuple[Array, None]:
    """The formula for real 2×2 and 3×3 matrices, with no test."""
    return _by_formula(m), None


def plane_rotation(m: Array) -> Array:
    """The nearest rotation to real 2×2 matrices."""
    return _by_formula(m, special=True)


def newton_schulz(m: Array) -> tuple[Array, None]:
    """Products alone."""
    return _iterate(m, newton_schulz_step), None


def babylonian(m: Array) -> tuple[Array, None]:
    """The Babylonian iteration."""
    return _iterate(m, named.babylonian_step), None


def newton(m: Array) -> tuple[Array, None]:
    """Newton's iteration. An inverse can be far off, so the result is checked."""
    q, x = _iterate(m, named.newton_step), of_order_one(m)
    wrong = named.is_wrong(q, x)
    return lax.cond(
        any_in_batch(wrong), lambda: jnp.where(wrong, polish(fallback(x)), q), lambda: q
    ), None


def svd(m: Array) -> tuple[Array, Spectrum]:
    """U·Vᴴ from the library's SVD."""
    u, s, vh = lapack.svd(of_order_one(m))
    q = polish(matmul(u, vh)) * nan_unless(is_finite(m), m)
    return q, Spectrum(s, vh, jnp.ones_like(s[..., :1], bool))


NAMED: dict[str, Method] = {
    "auto": automatic,
    "svd": lambda m: (svd(m)[0], None),
    "newton": newton,
    "newton_schulz": newton_schulz,
    "babylonian": babylonian,
}


def fallback(m: Array) -> Array:
    """The polar factor for a branch that rarely runs. The caller polishes it, and guards NaN.

    On a CPU the SVD compiles soonest.
    """

    def by_library(m: Array) -> Array:
        u, _, vh = lapack.svd(m)
        return matmul(u, vh)

    return by_platform(m, cpu=by_library, accelerator=lambda m: newton_schulz(m)[0])


def sweep(*start: Array, target: float, measure: Gram = with_gram) -> tuple[Array, Array]:
    """Newton-Schulz steps that close an interval. `start` is x, xᴴx and the interval's ends."""
    return by_platform(
        *start,
        cpu=functools.partial(tuned_sweep, target=target, measure=measure),
        accelerator=functools.partial(sweep_from_table, target=target, measure=measure),
    )


def apply_quintics(x: Array, quintics: Sequence[Quintic]) -> Array:
    """The steps of `approximate_polar`, in runs as long as each device's rounding allows."""
    short, long = sorted(x.shape[-2:])
    if long < thresholds.GRAM_QUINTICS * short:
        return in_runs(x, quintics, bits=0)
    steps, bits = functools.partial(in_runs, quintics=quintics), jnp.finfo(x.dtype).nmant
    # A GPU rounds the factors of a default product to TF32, and a TPU to bfloat16.
    in_bfloat16 = "BF16" in str(jax.default_matmul_precision.value)
    return by_platform(
        x,
        cpu=functools.partial(steps, bits=bits, precision="highest" if bits > 10 else None),
        gpu=functools.partial(steps, bits=min(bits, 7 if in_bfloat16 else 10)),
        accelerator=functools.partial(steps, bits=7),
    )


def _plan(m: Array, step: Step = newton_schulz_step, **choices: Any) -> iteration.Plan:
    if step is not newton_schulz_step:
        return iteration.Plan(functools.partial(tuned_sweep, step=step), _caution(), **choices)
    if m.shape[-2] >= max(thresholds.GRAM_SWEEP * m.shape[-1], thresholds.LANES + 1):
        return iteration.Plan(_sweep_on_gram, _caution(), gain=_GRAM_GAIN, **choices)
    return iteration.Plan(sweep, _caution(), **choices)


def _sweep_on_gram(x: Array, *start: Array, target: float) -> tuple[Array, Array]:
    """`sweep` with one product by a tall x. The Gram matrix of the result is formed anew."""
    return with_gram(matmul(x, run_batched(_right_factor, start, x.shape[:-2], target=target)))


@functools.partial(jax.jit, static_argnames="target")
def _right_factor(gram: Array, low: Array, high: Array, *, target: float) -> Array:
    """The Z for which X·Z is what `sweep` makes of X.

    The rounding of the Gram matrix grows with the square of what Z lifts, so Z lifts only so far.
    """

    def measure(z: Array) -> tuple[Array, Array]:
        return z, inner(z, matmul(gram, z))

    start = batched_eye(gram, gram.shape), gram, jnp.maximum(low, LEAST_RATIO * high), high
    return sweep(*start, target=target, measure=measure)[0]


def _caution() -> Array:
    """A wrong guess costs a second round. An accelerator would rather take three more steps."""
    return by_platform(cpu=lambda: jnp.float32(0.3), accelerator=lambda: jnp.float32(0.02))


def _rescale_on_cpu(*operands: Array) -> tuple[Array, ...]:
    return by_platform(*operands, cpu=iteration.rescale, accelerator=iteration.keep_scale)


def _iterate(m: Array, step: Step) -> Array:
    return iteration.converge(measure_gram(of_order_one(m)), _plan(m, step))


def _by_formula(m: Array, special: bool = False) -> Array:
    entries = split(of_order_one(m, guarded=True))
    q = closed.polar_3x3(entries) if len(entries) == 3 else closed.polar_2x2(entries, special)
    return join(q) * nan_unless(is_finite(m), m)


def _large(x: Array) -> tuple[Array, Spectrum]:
    start = measure_gram(x)

    def unknown(q: Array) -> tuple[Array, Spectrum]:
        zeros = jnp.zeros_like(x)
        return q, Spectrum(zeros[..., :1, :].real, zeros, jnp.zeros_like(start.unfinished))

    @jax.jit
    def by_products() -> tuple[Array, Spectrum]:
        return unknown(iteration.converge(start, _plan(x)))

    def on_cpu() -> tuple[Array, Spectrum]:
        low, high = first_interval(start, _caution())
        far = any_in_batch(low < 0.01 * high)
        steep = any_in_batch(start.spread**2 > _STEEP * x.shape[-1])

        def by_eigenvectors() -> tuple[Array, Spectrum, Array]:
            q, spectrum, right = by_gram(x, start.gram)
            return q, spectrum, any_in_batch(~right)

        ways = [lambda: (*by_products(), far), by_eigenvectors, lambda: (*unknown(x), far)]
        q, spectrum, failed = lax.switch(jnp.where(far, jnp.where(steep, 2, 1), 0), ways)
        return lax.cond(failed, lambda: svd(x), lambda: (q, spectrum))

    return by_platform(cpu=on_cpu, accelerator=by_products)


# A derivative rule asks for this program six times, and `jit` traces it once.
@functools.partial(jax.jit, static_argnums=4)
def solve_lyapunov(
    h: Array, c: Array, error: Array, spectrum: Spectrum | None, definite: bool
) -> Array:
    """The solution of `lyapunov.py`'s equation, without derivatives."""
    if thresholds.has_closed_form(h.shape, h.dtype):
        return join(closed.solve_lyapunov(split(h), split(c), split(error)[0]))
    if not definite:
        values, vectors = diagonalize(h)
        return lyapunov.in_eigenbasis(values, adjoint(vectors), skew_part(c), error)
    equation = lyapunov.normalized_equation(h, c, error)

    def by_eigenvectors(spectrum: Spectrum) -> Array:
        stale = any_in_batch(~spectrum.known)
        values, rows = lax.cond(stale, lambda: lapack.eigh(h), lambda: spectrum[:2])
        return lyapunov.in_eigenbasis(values, by_rows(rows), skew_part(c), error)

    by_doubling = functools.partial(lyapunov.by_doubling, equation)
    on_cpu = by_doubling if spectrum is None else functools.partial(by_eigenvectors, spectrum)
    return lax.cond(
        any_in_batch(equation.spread > lyapunov.NEAR),
        lambda: by_platform(cpu=on_cpu, accelerator=by_doubling),
        lambda: lyapunov.by_series(equation),
    )
