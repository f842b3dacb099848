"""Minimizing a cost over orthogonal matrices."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from orthojax._core import arguments
from orthojax._core.arguments import Operand, is_inexact
from orthojax._core.sharding import vary_over, vary_together
from orthojax._minimize.implicit import minimizer, minimum
from orthojax._minimize.lbfgs import lbfgs
from orthojax._minimize.problem import (
    Problem,
    Reporter,
    reporter,
    traced_cost,
    traced_preconditioner,
)
from orthojax._minimize.search import search
from orthojax._minimize.space import Space
from orthojax._minimize.trust_region import trust_region
from orthojax._params.leaves import Leaves, widened
from orthojax._params.trees import with_leaves

_METHODS = {"lbfgs": lbfgs, "trust_region": trust_region}


class Solution(NamedTuple):
    """The result of `minimize`.

    Attributes:
        x: The minimizer, with the structure of `x0`. If the solver did not converge, this is the
            best finite point that it found.
        value: The cost at `x`.
        gradient_norm: The norm of the Riemannian gradient at `x`, taken over all leaves.
        steps: The number of steps. The trust region method counts rejected steps too.
        converged: Whether `gradient_norm` reached `tol`, or by default whether each entry of the
            gradient reached the level of its rounding.
    """

    x: Any
    value: Float[Array, ""]
    gradient_norm: Float[Array, ""]
    steps: Int[Array, ""]
    converged: Bool[Array, ""]


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    /,
    *,
    args: tuple[Any, ...] = (),
    mask: Any = None,
    method: Literal["lbfgs", "trust_region"] = "lbfgs",
    tol: Operand | None = None,
    max_steps: int | None = None,
    precondition: Callable[..., Any] | None = None,
    callback: Callable[[Solution], Any] | None = None,
) -> Solution:
    """Find a local minimum of `fun(x, *args)`, keeping the selected leaves of `x` orthogonal.

    The search starts from `optim.project(x0)` and runs as one compiled loop. It first moves the
    start a little in a fixed random direction, so that it can leave a maximum or a saddle point.
    Under `vmap`, each start reports its own number of steps. If the solver runs out of steps, stops
    making progress or cannot get past a NaN, the result has `converged=False`.

    The result's `x` and `value` are differentiable with respect to `args` and to the arrays that
    `fun` closes over. The derivative of `x` comes from the implicit function theorem, and costs one
    linear solve. It is NaN if that fails, and both are NaN if the solver has not converged. The
    derivative with respect to `x0` is zero.

    If `fun` has a symmetry, as when it depends only on the span of a matrix's columns, the
    minimizer is not unique. A loss with the same symmetry then has its gradient, and any other gets
    NaN. Forward mode gives the change of one smooth choice of minimizers.

    Args:
        fun: The cost, which returns a real scalar, also for complex `x`. It is traced at each call,
            and the solver compiles again only if it does something else with its arrays.
        x0: The starting point, as a pytree. Floating-point leaves that the mask does not select are
            optimized without a constraint. Other leaves, such as integers, stay fixed. A real leaf
            is optimized over the real numbers, also if `fun` has complex data.
        args: Further arguments of `fun`. Arrays and floats among them may change without a new
            compilation. An integer stays a Python integer, so another value compiles again.
        mask: Which leaves are constrained; see `orthojax.optim`. `None` constrains all, and
            `False` none.
        method: `"lbfgs"` needs only gradients. `"trust_region"` also uses Hessian-vector products,
            and takes far fewer steps.
        tol: The solver stops when the norm of the Riemannian gradient is at most this. By default
            it goes on until each entry is as small as rounding lets it be at the point reached. A
            `tol` saves steps if a few digits are enough.
        max_steps: The largest number of steps. The default is 1000 with a `tol`, and else 20,000.
        precondition: `precondition(x, v, *args)` approximates the inverse Hessian at `x` times `v`.
            Both `v` and the result are pytrees like `x`. It should be linear in `v` and positive
            definite, and its scale does not matter. The solver projects on the tangent space. The
            linear solve of a derivative uses it too.
        callback: Called on the host after each step, with the `Solution` so far. Under `vmap` it is
            called for each start. Without it the program has no host callback.

    Examples:
        >>> a = jnp.array([3.0, 1.0, 2.0])
        >>> found = oj.minimize(lambda x: jnp.sum(a * x[:, 0] ** 2), jnp.ones((3, 1)))
        >>> print(found.converged, found.x.T.round(2) + 0, f"{found.value:.3f}")
        True [[0. 1. 0.]] 1.000
    """
    for name, given in {"fun": fun, "precondition": precondition, "callback": callback}.items():
        if not (callable(given) or (given is None and name != "fun")):
            raise TypeError(f"minimize needs `{name}` to be a function, but got {given!r}.")
    if not isinstance(args, tuple | list):
        raise TypeError(f"minimize needs `args` to be a tuple, but got a {type(args).__name__}.")
    arguments.option("minimize", "method", method, _METHODS)
    if max_steps is None:
        max_steps = 20_000 if tol is None else 1000
    tol, max_steps = arguments.stopping("minimize", tol, max_steps)
    if not jax.tree.leaves(x0):
        raise ValueError(f"minimize needs `x0` to hold an array, but got {x0!r}.")
    leaves = Leaves("minimize", mask, x0, free=mask is False)
    wide = widened(leaves.params).items()
    moving = {path: x.astype(x.dtype) for path, x in wide if is_inexact(x.dtype)}
    if not moving:
        raise ValueError(f"minimize needs `x0` to hold a floating array, but got {x0!r}.")
    shapes, dtypes = (
        tuple(getattr(x, name) for x in moving.values()) for name in ("shape", "dtype")
    )
    space = Space(shapes, dtypes, tuple(map(leaves.layouts.get, moving)))

    tol = None if tol is None else jnp.asarray(tol, float)
    moving = dict(zip(moving, vary_together([*moving.values()]), strict=True))
    cost, axes = traced_cost(fun, x0, args, moving)
    # Under `shard_map`, a shared start must vary as the cost does.
    if axes - jax.typeof(next(iter(moving.values()))).manual_axis_type.varying:
        moving = {path: vary_over(x, axes) for path, x in moving.items()}
        cost, _ = traced_cost(fun, x0, args, moving)
    preconditioner, report = None, None
    if precondition is not None:
        preconditioner = traced_preconditioner(precondition, x0, args, moving)
    if callback is not None:
        report = reporter(callback, Solution, x0, {path: leaves.dtype(path) for path in moving})

    problem = Problem(cost, preconditioner, space)
    found = _solve(problem, [*moving.values()], tol, max_steps, report, method)
    if callback is not None and not isinstance(found.steps, jax.core.Tracer):
        jax.effects_barrier()
    solved = leaves.narrowed(dict(zip(moving, found.x, strict=True)))
    return found._replace(x=with_leaves(x0, solved))


@functools.partial(jax.jit, static_argnums=5)
def _solve(
    problem: Problem,
    start: list[Array],
    tol: Array | None,
    max_steps: Array,
    report: Reporter | None,
    method: str,
) -> Solution:
    space = problem.space
    fixed, x, tol, report = lax.stop_gradient((problem, space.vector(start), tol, report))
    precondition = None if fixed.preconditioner is None else fixed.precondition
    chosen = _METHODS[method](space, fixed.cost, precondition, x)
    x, size, steps, converged = search(space, fixed.cost, x, chosen, tol, max_steps, report)
    x = minimizer(problem, x, converged)
    return Solution(space.arrays(x), minimum(problem, x, converged), size, steps, converged)
