"""Optax optimizers that keep chosen weights orthogonal, or that orthogonalize their updates.

`unconstrained_muon` and `orthogonalize` leave the weights unconstrained. All other optimizers keep
them orthogonal. These need `params` in `update`, and return the new weight minus the old one, so
they must come last in a chain. As in Optax, you must conjugate complex gradients yourself.

`mask` selects the leaves that are treated as matrices. It is one of the following:

- The result of `select`, which matches leaves by their paths.
- A pytree prefix of `params`, whose leaves are `False` (not selected), `True` (the last two axes
  form the matrix) or an `Axes`.
- A function that takes `params` and returns such a pytree.
- `None`, which selects every leaf.
"""

from orthojax._params.mask import Axes
from orthojax._params.select import select
from orthojax.optim._adam import adam, adamw
from orthojax.optim._constrain import constrain, project
from orthojax.optim._inspect import describe, orthogonality_error
from orthojax.optim._landing import landing
from orthojax.optim._moments import MomentState, MuonState, SplitState
from orthojax.optim._muon import muon
from orthojax.optim._orthogonalize import orthogonalize
from orthojax.optim._sgd import sgd
from orthojax.optim._unconstrained_muon import unconstrained_muon

__all__ = [
    "Axes",
    "MomentState",
    "MuonState",
    "SplitState",
    "adam",
    "adamw",
    "constrain",
    "describe",
    "landing",
    "muon",
    "orthogonality_error",
    "orthogonalize",
    "project",
    "select",
    "sgd",
    "unconstrained_muon",
]
