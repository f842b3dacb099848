"""A case is one record: its input, our call, the peers' calls and the check of a result."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from benchmarks.libraries import OURS, Call

Shape = tuple[int, ...]
Arrays = Sequence[np.ndarray]
Check = Callable[[Arrays, Arrays], float]  # of the inputs and the results


@dataclasses.dataclass(frozen=True)
class Case:
    """One job at one shape."""

    suite: str
    name: str
    shape: Shape
    inputs: Callable[[], Arrays]
    calls: Mapping[str, Callable[..., Call]]  # for each contender, from the inputs
    error: Check
    allowed: float = 1e-3  # a larger error of ours is a failure
    needs: str | None = None  # an optional package that the inputs come from

    @property
    def key(self) -> tuple[str, str, Shape]:
        """What tells it from every other case."""
        return self.suite, self.name, self.shape

    def but(self, **fields: Any) -> "Case":
        """A copy with other fields."""
        return dataclasses.replace(self, **fields)

    def against(self, *peers: str) -> "Case":
        """A copy with only those of its peers that are named."""
        return self.but(calls={name: x for name, x in self.calls.items() if name in (OURS, *peers)})

    def without(self, *peers: str) -> "Case":
        """A copy without these peers."""
        return self.against(*{*self.calls} - {*peers})


def each(error: Callable[..., Any]) -> Check:
    """The largest `error(*inputs, *results)` of single matrices, which it gets in double precision.

    A short batch is checked whole. Of a long one, the first, the last and four at random are.
    """

    def check(inputs: Arrays, results: Arrays) -> float:
        count = len(results[0])
        drawn = [0, count - 1, *np.random.default_rng(0).integers(count, size=4)]
        chosen = range(count) if count <= 10 else drawn
        arrays = [*inputs, *results]
        return float(np.max([abs(error(*(widened(x[i]) for x in arrays))).max() for i in chosen]))

    return check


def gaussian(shape: Shape, seed: int = 0) -> np.ndarray:
    """Standard normal float32 numbers, the same in every process."""
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def haar(shape: Shape, seed: int = 2) -> np.ndarray:
    """Haar frames in float32."""
    q, r = np.linalg.qr(gaussian(shape, seed))
    return q * np.sign(np.diagonal(r, axis1=-2, axis2=-1))[..., None, :]


def widened(x: np.ndarray) -> np.ndarray:
    """x in double precision."""
    return x.astype(np.complex128 if np.iscomplexobj(x) else np.float64)


def orthogonality_error(inputs: Arrays, results: Arrays) -> float:
    """The largest entry of |QᴴQ − I| in the whole first result."""
    q = widened(results[0])
    return float(abs(q.conj().mT @ q - np.eye(q.shape[-1])).max())
