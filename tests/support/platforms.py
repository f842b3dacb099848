"""Making a CPU behave as an accelerator does: its paths, its rounding and its factorizations.

This uses private names of JAX. They are imported where they are used, so that a renamed one stops
only the tests that emulate an accelerator.
"""

import contextlib
import ctypes
from unittest import mock

import jax
from jax import lax

from orthojax._backend import platform

_OWN_CHOICE = platform._choose

# The bits of the mantissa that a float32 product of default precision keeps of its operands.
PRODUCT_BITS = {"gpu": 10, "tpu": 7}


def on_accelerator_paths():
    return platform._choose is not _OWN_CHOICE


@contextlib.contextmanager
def accelerator(kind="tpu", *, factorizations=False):
    """Take an accelerator's paths, and round default products as this kind of device does."""
    from jax._src.interpreters import mlir

    rules = {lax.dot_general_p: _rounded_product(PRODUCT_BITS[kind])}
    if factorizations:
        rules |= _tpu_factorizations()

    def choose(operands, paths, default):
        return paths.get("cuda" if kind == "gpu" else kind, default)(*operands)

    jax.clear_caches()
    with (
        mock.patch.object(platform, "_choose", choose),
        mock.patch.dict(mlir._platform_specific_lowerings["cpu"]),
    ):
        for primitive, rule in rules.items():
            mlir.register_lowering(primitive, rule, platform="cpu")
        yield
    jax.clear_caches()


def _rounded_product(bits):
    from jax._src.interpreters import mlir

    def product(a, b, **options):
        if options["precision"] is None and a.dtype == b.dtype == "float32":
            a, b = (lax.reduce_precision(x, 8, bits) for x in (a, b))
        return lax.dot_general_p.bind(a, b, **options | {"precision": (lax.Precision.HIGH,) * 2})

    tables = mlir._platform_specific_lowerings["cpu"], mlir._lowerings
    own = next(table[lax.dot_general_p] for table in tables if lax.dot_general_p in table).rule
    rounded = mlir.lower_fun(product, multiple_results=False)
    return lambda *xs, **options: (own if options["precision"] else rounded)(*xs, **options)


def _tpu_factorizations():
    """JAX's rules for a TPU. They expand into operations that a CPU has too."""
    from jax._src.interpreters import mlir
    from jax._src.lax import linalg
    from jax._src.tpu.linalg import eigh as tpu_eigh
    from jax._src.tpu.linalg import svd as tpu_svd

    generic = ("cholesky", "geqrf", "householder_product", "triangular_solve")
    rules = {p: mlir._lowerings[p].rule for p in (getattr(linalg, f"{x}_p") for x in generic)}
    return rules | {
        linalg.lu_p: mlir._lowerings[linalg.lu_p].rule,
        linalg.eigh_p: tpu_eigh._eigh_tpu_lowering,
        linalg.svd_p: tpu_svd._svd_tpu_lowering_rule,
    }


@ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)
def _restore_default_arithmetic(*_):
    # −1 is glibc's FE_DFL_ENV.
    ctypes.CDLL(None).fesetenv(ctypes.c_void_p(-1))


def keeping_subnormals(function):
    """The function of one small array, compiled to keep subnormal numbers as a GPU does.

    XLA tells the processor to flush them before it runs a program. This undoes that from inside
    the program, for the thread that goes on to run the rest of it.
    """
    name = "orthojax_keep_subnormals"
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(_restore_default_arithmetic), api_version=0)
    options = {
        "custom_call_api_version": 2,
        "input_output_aliases": {0: 0},
        "has_side_effect": True,
    }
    compiled = jax.jit(lambda x: function(jax.ffi.ffi_call(name, x, **options)(x)))
    return lambda x: compiled(jax.device_put(x, jax.devices("cpu")[0]))
