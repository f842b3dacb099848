"""Adapters in the folders of Hugging Face PEFT."""

from __future__ import annotations

import importlib
import math
import os
import tempfile
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from orthojax._core.dtypes import working_dtype
from orthojax._params.layout import Layout
from orthojax.adapters._adapters import (
    Adapters,
    Form,
    Weight,
    assembled,
    block_side,
    checked_adapters,
    selected_weights,
)
from orthojax.adapters._config import CONFIG, Config, config_text

Names = Mapping[str, str | Sequence[str]]

_TENSORS = "adapter_model.safetensors"
_KEYS = {"OFT": "base_model.model.{}.oft_R.weight", "HRA": "base_model.model.{}.hra_u"}
_FLOATS = ("F16", "BF16", "F32", "F64")
_LOAD, _SAVE = "adapters.load_peft", "adapters.save_peft"


class _MissingFileError(FileNotFoundError, ValueError):
    """A `ValueError` too, like every other fault of a folder."""


def save_peft(
    folder: str | os.PathLike[str],
    adapters: Adapters,
    /,
    *,
    names: Names | None = None,
    config: Mapping[str, Any] | None = None,
) -> None:
    """Write a folder that `peft.PeftModel.from_pretrained` loads, with the same model outputs.

    This needs the extra `peft`. If saving fails, an adapter that was already in the folder stays as
    it was. Other files in the folder are never changed.

    Args:
        folder: Where to write `adapter_config.json` and `adapter_model.safetensors`.
        adapters: The adapters.
        names: A mapping from each weight's path, as `optim.describe` prints it, to the name of its
            module in the PyTorch model. A stack of layers needs a list of names. By default the
            name is the path without its last key, joined by dots, so `"mlp/up/kernel"` becomes
            `"mlp.up"`.
        config: Further fields of `adapter_config.json`. `AutoPeftModel` and Transformers need
            `base_model_name_or_path`, and most tasks `task_type`. Adapters from `load_peft`
            remember the fields of their folder, and `config` overrides those. A field that would
            change the model's outputs raises `ValueError`.
    """
    form = checked_adapters(_SAVE, adapters)._form
    modules, tensors = _modules(_SAVE, dict(adapters._layouts), names), {}
    for path, own in modules.items():
        x = adapters.values[path]
        if x.shape[:-2] != dict(adapters._layouts)[path].batch:
            raise ValueError(
                f"{_SAVE} needs the `adapters` of whole weights, but those of {path!r} are a "
                f"slice of shape {x.shape}."
            )
        stack = np.asarray(x, working_dtype(x.dtype)).reshape(len(own), *x.shape[-2:])
        for module, tensor in zip(own, stack, strict=True):
            # safetensors writes an array's memory as it lies.
            tensors[_KEYS[form.kind].format(module)] = np.ascontiguousarray(tensor)
    text = config_text(form, [module for own in modules.values() for module in own], config)
    data = _safetensors(_SAVE, ".numpy").save(tensors, metadata={"format": "pt"})
    _replace_files(Path(folder), {_TENSORS: data, CONFIG: text.encode()})


def load_peft(
    folder: str | os.PathLike[str], params: Any, /, *, mask: Any, names: Names | None = None
) -> Adapters:
    """Load an OFT or HRA adapter that PEFT saved, so that the model gives the same outputs.

    This needs the extra `peft`. OFT adapters must come from PEFT 0.16 or later. If PEFT
    approximated the Cayley transform by a truncated series, the same series is used, so R is not
    exactly orthogonal. The series may have up to 64 terms, and the configuration file up to 1 MiB.

    OFT on a convolution with a window of more than one pixel must come from PEFT 0.21 or later.
    Earlier versions computed something that no merged weight gives, so their files are refused.

    `ValueError` is raised for other kinds of adapter, for options such as `coft` or
    `modules_to_save`, and for a damaged file. It is also raised if a tensor matches no selected
    weight, or a selected weight has no tensor.

    Args:
        folder: A local folder with `adapter_config.json` and `adapter_model.safetensors`.
        params: The frozen model, as a pytree. Only its shapes are needed.
        mask: The weights that the adapter is for.
        names: The name of each weight's PyTorch module, as in `save_peft`.
    """
    weights = selected_weights(_LOAD, params, mask)
    modules = _modules(_LOAD, {weight.path: weight.layout for weight in weights}, names)
    config, path = Config(_existing(Path(folder, CONFIG))), _existing(Path(folder, _TENSORS))
    library, key_of = _safetensors(_LOAD), _KEYS[config.form.kind].format
    try:
        with library.safe_open(path, "flax") as file:
            _check_keys(path, {*file.keys()}, {key_of(x): p for p in modules for x in modules[p]})
            values = [_read(file, path, x, modules[x.path], config) for x in weights]
    except library.SafetensorError as error:
        raise ValueError(
            f"{_LOAD} cannot read {path}: it is damaged or cut off ({error})."
        ) from None
    if config.folds_patches() and (windows := [x.path for x in weights if _has_window(x.layout)]):
        raise ValueError(
            f"{_LOAD} cannot use OFT for the convolution {windows[0]!r} from {folder}, which "
            "PEFT wrote before 0.21. Those versions add up overlapping rotated patches, which no "
            "merged weight does. Train the adapter again with PEFT 0.21 or later."
        )
    return assembled(weights, values, config.form)


def _has_window(layout: Layout) -> bool:
    """Whether the rows are a channel and a window of more than one pixel."""
    return len(layout.rows) == 3 and layout.height > layout.shape[layout.rows[0]]


def _safetensors(function: str, part: str = "") -> ModuleType:
    try:
        return importlib.import_module(f"safetensors{part}")
    except ImportError:
        raise ImportError(
            f"{function} needs the package safetensors, which orthojax's extra `peft` installs."
        ) from None


def _existing(path: Path) -> Path:
    if path.is_file():
        return path
    hint = ""
    if path.name == _TENSORS and path.with_suffix(".bin").exists():
        hint = " The .bin file beside it is a pickle, which is never read. Save it as safetensors."
    raise _MissingFileError(f"{_LOAD} needs the file {path}, but there is none.{hint}")


def _modules(function: str, layouts: Mapping[str, Layout], names: Any) -> dict[str, list[str]]:
    """For each weight, the PyTorch module of each of its matrices."""
    names = {} if names is None else names
    if not isinstance(names, Mapping):
        raise ValueError(f"{function} needs `names` to be a mapping from paths, but got {names!r}.")
    if (strays := names.keys() - layouts.keys()) and (unnamed := layouts.keys() - names.keys()):
        raise ValueError(
            f"{function} needs the keys of `names` to be paths of the weights, but no weight has "
            f"the path {min(strays)!r}, and the weight {min(unnamed)!r} has no name."
        )
    modules = {}
    for path, layout in layouts.items():
        own = names.get(path, path.replace("/", ".").rpartition(".")[0])
        own, count = np.ravel(np.array(own, object)).tolist(), math.prod(layout.batch)
        if len(own) != count or not all(isinstance(name, str) and name for name in own):
            raise ValueError(
                f"{function} needs `names` to give {path!r} the name of a module for each of its "
                f"{count} matrices, but got {own}."
            )
        if (layout.rows, layout.columns) == ((0, 1, 2), (3,)) and layout.shape[:2] != (1, 1):
            raise ValueError(
                f"{function} needs Axes((2, 0, 1), 3) for the convolution {path!r}, since PEFT "
                "orders its inputs by channel first."
            )
        modules[path] = own
    counts = Counter(name for own in modules.values() for name in own)
    if repeated := [name for name, count in counts.items() if count > 1]:
        raise ValueError(
            f"{function} needs distinct `names`, but two matrices have {repeated[0]!r}."
        )
    return modules


def _check_keys(path: Path, found: set[str], wanted: Mapping[str, str]) -> None:
    problems = []
    if missing := sorted(wanted.keys() - found):
        problems.append(
            f"{len(missing)} tensors are missing, such as {missing[0]!r} for {wanted[missing[0]]!r}"
        )
    if unused := sorted(found - wanted.keys()):
        problems.append(f"no weight takes {len(unused)} of its tensors, such as {unused[0]!r}")
    if problems:
        raise ValueError(
            f"{_LOAD} cannot match {path} with the weights: {', and '.join(problems)}. Check "
            "`mask` and `names`. Embeddings, biases and the `oft_r` of PEFT before 0.16 are not "
            "supported."
        )


def _read(file: Any, path: Path, weight: Weight, modules: list[str], config: Config) -> Array:
    """One weight's values. Each tensor's type is checked before it is read."""
    keys, shapes = [_KEYS[config.form.kind].format(module) for module in modules], []
    for module, key in zip(modules, keys, strict=True):
        config.check_targets(module)
        tensor = file.get_slice(key)
        shapes.append(shape := tuple(tensor.get_shape()))
        fits = len(shape) == 2 and _fits(config.form, weight.layout.height, *shape)
        if not (fits and shape == shapes[0] and tensor.get_dtype() in _FLOATS):
            raise ValueError(
                f"{_LOAD} cannot use {key!r} of {path}: its shape {shape} and dtype "
                f"{tensor.get_dtype()} do not fit {CONFIG} and the {weight.layout.height} inputs "
                f"of {weight.path!r}. Check the weight's Axes, in which rows are inputs."
            )
    stack = jnp.stack([file.get_tensor(key).astype(weight.dtype) for key in keys])
    return stack.reshape(*weight.layout.batch, *shapes[0])


def _fits(form: Form, inputs: int, rows: int, columns: int) -> bool:
    if form.kind == "HRA":
        return (rows, columns) == (inputs, form.r)
    side = block_side(columns)
    # PEFT adjusts a size or a count of blocks only if it does not divide the inputs.
    asked = [(form.block_size, side), (form.r, inputs // side)]
    kept = all(found == given for given, found in asked if given and inputs % given == 0)
    whole = math.comb(side, 2) == columns and inputs % side == 0
    return kept and whole and rows == (1 if form.shared else inputs // side)


def _replace_files(folder: Path, contents: Mapping[str, bytes]) -> None:
    """Write these files. A failure leaves the folder as it was.

    If only one file changes, that is one atomic rename. Otherwise the old files first move aside,
    so a process that is killed between two renames leaves a file missing, and none mismatched.
    """
    folder.mkdir(parents=True, exist_ok=True)
    changed = [name for name, data in contents.items() if not _holds(folder / name, data)]
    with tempfile.TemporaryDirectory(prefix=".saving-", dir=folder) as temporary:
        scratch = Path(temporary)
        for name in changed:
            with (scratch / name).open("wb") as file:
                file.write(contents[name])
                file.flush()
                os.fsync(file.fileno())
        aside = [name for name in changed if len(changed) > 1 and (folder / name).is_file()]
        moves = [(folder / name, scratch / f"{name}.old") for name in aside]
        moves += [(scratch / name, folder / name) for name in changed]
        done = []
        try:
            for source, target in moves:
                os.replace(source, target)
                done.append((target, source))
        except BaseException:
            for source, target in reversed(done):
                source.rename(target)
            raise


def _holds(path: Path, data: bytes) -> bool:
    return path.is_file() and path.stat().st_size == len(data) and path.read_bytes() == data
