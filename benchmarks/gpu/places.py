"""Naming each loop and branch of an accelerator's program, and counting how often it runs.

This replays a traced program, so it sees the control flow of JAX's own routines and of derivative
rules too. Each place gets a name that XLA keeps in the compiled program.
"""

import functools
import itertools
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Literal

_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "custom_vmap_call", "remat2")
_BODIES = {"while": "body_jaxpr", "scan": "jaxpr", "cond": "branches"}


def with_places(
    function: Callable[..., Any], *operands: Any, runs: Counter[tuple[str, int]] | None = None
) -> Callable[..., Any]:
    """The function on an accelerator's paths, with its places named.

    Each time that it executes a loop's body or a branch, it adds one to `runs[place, branch]`.
    """
    program = jax.make_jaxpr(function)(*operands)
    return lambda *values: _Replay(runs).run(program, values)


class _Replay:
    def __init__(self, runs: Counter[tuple[str, int]] | None) -> None:
        self._runs, self._numbers = runs, itertools.count()

    def run(self, program: Any, values: Sequence[Any]) -> list[Any]:
        jaxpr = getattr(program, "jaxpr", program)
        known = dict(zip(jaxpr.invars, values, strict=True))
        known |= zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True)

        def read(variables: Sequence[Any]) -> list[Any]:
            return [v.val if isinstance(v, Literal) else known[v] for v in variables]

        for equation in jaxpr.eqns:
            with equation.ctx.manager:
                results = self._apply(equation, read(equation.invars))
            known |= zip(equation.outvars, jax.tree.leaves(results), strict=True)
        return read(jaxpr.outvars)

    def _apply(self, equation: Any, values: list[Any]) -> Any:
        name, params = equation.primitive.name, dict(equation.params)
        if name in _CALLS:
            key = next(key for key in ("jaxpr", "call_jaxpr", "call") if key in params)
            return self.run(params[key], values)
        if name == "custom_linear_solve":
            lengths = params["const_lengths"]
            first = lengths.matvec + lengths.vecmat
            needed = values[first : first + lengths.solve] + values[sum(lengths) :]
            return self.run(params["jaxprs"].solve, needed)
        if platforms := params.get("branches_platforms"):
            branch = next(i for i, some in enumerate(platforms) if some is None or "cuda" in some)
            return self.run(params["branches"][branch], values[1:])
        if name not in _BODIES:
            return equation.primitive.bind(*values, **equation.primitive.get_bind_params(params))
        place, key = f"place{next(self._numbers)}", _BODIES[name]
        bodies = params[key] if name == "cond" else [params[key]]
        counted = tuple(self._counted(body, (place, i)) for i, body in enumerate(bodies))
        with jax.named_scope(place):
            return equation.primitive.bind(
                *values, **params | {key: counted if name == "cond" else counted[0]}
            )

    def _counted(self, body: Any, where: tuple[str, int]) -> Any:
        def run(*values: Any) -> list[Any]:
            if self._runs is not None:
                jax.debug.callback(functools.partial(self._runs.update, [where]))
            return self.run(body, values)

        return jax.make_jaxpr(run)(*body.in_avals)
