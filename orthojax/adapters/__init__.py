"""Orthogonal fine-tuning in any framework.

An adapter replaces a frozen weight W by R·W, where R is orthogonal and the rows of W are the
layer's inputs. An `Adapters` pytree holds the trainable parameters of each R, which are
unconstrained. During training, each adapted layer passes its inputs through `apply`. Or your loss
calls the unchanged model with `merge(params, adapters)`, which takes more memory.

`mask` selects the weights, as in `orthojax.optim`. A leaf with batch axes, such as a stack of
layers, gets one adapter for each matrix. Only real weights are supported.
"""

from orthojax.adapters._adapters import Adapters, hra, oft
from orthojax.adapters._apply import apply, merge
from orthojax.adapters._peft import load_peft, save_peft

__all__ = ["Adapters", "apply", "hra", "load_peft", "merge", "oft", "save_peft"]
