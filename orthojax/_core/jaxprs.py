"""Reading a traced program as a CPU with the batch last would run it."""

from collections.abc import Sequence
from typing import Any

from jax.extend.core import JaxprEqn, jaxprs_in_params

from orthojax._core.platform import LANES

# Where each kind of call keeps its body. Derivatives and `vmap` are done by then.
_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vmap_call": "call",
    "remat2": "jaxpr",
    "laid_out": "program",
}


def callee(equation: JaxprEqn, operands: Sequence[Any]) -> tuple[Any, Sequence[Any]] | None:
    """If the equation only runs one body, that body and its operands."""
    name, params = equation.primitive.name, equation.params
    if name in _CALLS:
        return params[_CALLS[name]], operands
    if name == "custom_linear_solve":
        lengths = params["const_lengths"]
        first = lengths.matvec + lengths.vecmat
        needed = [*operands[first : first + lengths.solve], *operands[sum(lengths) :]]
        return params["jaxprs"].solve, needed
    if name == "cond" and (platforms := params.get("branches_platforms")):
        places = {name: i for i, some in enumerate(platforms) for name in some or ["default"]}
        own = next(places[name] for name in (LANES, "cpu", "default") if name in places)
        return params["branches"][own], operands[1:]
    return None


def _equations(program: Any) -> Sequence[JaxprEqn]:
    return getattr(program, "jaxpr", program).eqns


def _bodies(equation: JaxprEqn) -> list[Any]:
    call = callee(equation, equation.invars)
    return [call[0]] if call else list(jaxprs_in_params(equation.params))


def has_work(program: Any) -> bool:
    """Whether it has a loop or a product. Without, a change of layout costs more than it saves."""
    return any(
        equation.primitive.name in ("while", "scan", "dot_general")
        or any(map(has_work, _bodies(equation)))
        for equation in _equations(program)
    )


def always_iterates(program: Any) -> bool:
    """Whether every way through it meets a loop on data."""
    return any(
        equation.primitive.name == "while"
        or (bool(bodies := _bodies(equation)) and all(map(always_iterates, bodies)))
        for equation in _equations(program)
    )
