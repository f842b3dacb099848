"""PEFT's `adapter_config.json`, read and written. It follows PEFT 0.16 to 0.22."""

import json
import re
import reprlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from orthojax.adapters._adapters import Form

CONFIG = "adapter_config.json"
MOST_BYTES = 2**20
MOST_TERMS = 64

# The version whose conventions our files follow.
_VERSION = "0.22.0"
# Each of these changes the model's outputs in a way that `merge` does not, unless it is empty.
_REFUSED = (
    "coft",
    "modules_to_save",
    "trainable_token_indices",
    "layer_replication",
    "target_parameters",
)
# Each of these changes which modules PEFT adapts, or how it reads their weights.
_NOT_WRITTEN = (
    *_REFUSED,
    "exclude_modules",
    "layers_to_transform",
    "layers_pattern",
    "fan_in_fan_out",
)
# PEFT loads these tasks without a saved head.
_HEADLESS = (None, "CAUSAL_LM", "SEQ_2_SEQ_LM", "FEATURE_EXTRACTION")
# The adapters themselves decide these.
_OWN = (
    *("peft_type", "peft_version", "target_modules", "bias", "r", "apply_GS"),
    *("oft_block_size", "block_share", "use_cayley_neumann", "num_cayley_neumann_terms"),
)


def _series(terms: int, legacy: bool) -> tuple[int, ...]:
    """The coefficients of Q, Q², … in PEFT's series. Its three terms give what four do."""
    if legacy or terms < 3:
        return (2,) * (terms - 1)
    return (2,) * max(terms - 2, 2) + (1,)


class Config:
    """A configuration file, checked."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with path.open("rb") as file:
            data = file.read(MOST_BYTES + 1)
        if len(data) > MOST_BYTES:
            raise self._error(f"is larger than the limit of {MOST_BYTES} bytes")
        try:
            # Given bytes, this finds the encoding and skips a byte-order mark.
            self._fields = json.loads(data)
        except (ValueError, RecursionError) as error:
            raise self._error(f"is not valid JSON, or is cut off ({error})") from None
        if not isinstance(self._fields, dict):
            raise self._error("does not hold a JSON object")
        unwritten = (*_OWN, *_NOT_WRITTEN, "inference_mode")
        notes = {k: x for k, x in self._fields.items() if k not in unwritten and x is not None}
        self.form = self._form()._replace(notes=json.dumps(notes, sort_keys=True))

    def folds_patches(self) -> bool:
        """Whether this is OFT from a PEFT that adds up a convolution's rotated patches."""
        return self.form.kind == "OFT" and self._version() < (0, 21)

    def check_targets(self, module: str) -> None:
        """Raise if PEFT would ignore this module's tensor. Patterns are not evaluated."""
        for name, wanted in (("target_modules", True), ("exclude_modules", False)):
            listed = self._fields.get(name)
            if not (isinstance(listed, list) and listed):
                continue
            if any(f".{module}".endswith(f".{x}") for x in listed) != wanted:
                raise self._error(
                    f"leaves out {module!r} in its field `{name}`, but the adapter has a tensor "
                    "for that module"
                )

    def _form(self) -> Form:
        kind = self._fields.get("peft_type")
        if kind not in ("OFT", "HRA"):
            raise self._refused("peft_type", "only OFT and HRA are read")
        for name in _REFUSED:
            if self._fields.get(name):
                raise self._refused(name, "that option is not supported")
        if self._fields.get("bias") not in (None, "none"):
            raise self._refused("bias", "trained biases are not supported")
        if kind == "HRA":
            return Form(kind, self._count("r", 8), orthonormal=self._flag("apply_GS", False))
        version = self._version()
        if "oft_block_size" not in self._fields or version < (0, 16):
            raise self._error(
                "is OFT from before PEFT 0.16, because its `peft_version` is older or it has no "
                "`oft_block_size`. That format is not supported"
            )
        series = None
        if self._flag("use_cayley_neumann", True):
            terms = self._count("num_cayley_neumann_terms", 5)
            if terms > MOST_TERMS:
                raise self._refused("num_cayley_neumann_terms", f"the limit is {MOST_TERMS}")
            series = _series(terms, legacy=version < (0, 18))
        sizes = self._count("r", 0), self._count("oft_block_size", 0)
        return Form(kind, *sizes, self._flag("block_share", False), series)

    def _version(self) -> tuple[int, ...]:
        text = self._fields.get("peft_version")
        if text is None:
            # PEFT 0.16 and 0.17 wrote no version, but always this field. A person may omit both.
            text = "0.16" if "num_cayley_neumann_terms" in self._fields else _VERSION
        if not (isinstance(text, str) and (found := re.match(r"(\d{1,9})\.(\d{1,9})", text))):
            raise self._refused("peft_version", 'a version such as "0.18.0" is needed')
        return tuple(map(int, found.groups()))

    def _flag(self, name: str, default: bool) -> bool:
        value = self._fields.get(name, default)
        if value not in (True, False, None):
            raise self._refused(name, "true or false is needed")
        return bool(value)

    def _count(self, name: str, default: int) -> int:
        value = self._fields.get(name, default)
        if type(value) not in (int, float) or value < 0 or value % 1 != 0:
            raise self._refused(name, "a whole number from 0 up is needed")
        return int(value)

    def _refused(self, name: str, reason: str) -> ValueError:
        return self._error(f"has `{name}` = {reprlib.repr(self._fields.get(name))}, but {reason}")

    def _error(self, problem: str) -> ValueError:
        return ValueError(f"adapters.load_peft cannot read {self._path}: it {problem}.")


def config_text(form: Form, modules: list[str], config: Any) -> str:
    """The file's content, with the further fields of `config`."""
    fields: dict[str, Any] = {"peft_type": form.kind, "peft_version": _VERSION, "r": form.r}
    # PEFT matches the names of a list as suffixes, and a pattern against the whole name.
    fields |= {"target_modules": "|".join(map(re.escape, sorted(modules))), "bias": "none"}
    if form.kind == "HRA":
        fields["apply_GS"] = form.orthonormal
    else:
        fields |= {"oft_block_size": form.block_size, "block_share": form.shared, "coft": False}
        fields["use_cayley_neumann"] = form.series is not None
    if form.series is not None:
        terms = len(form.series) + 1
        if _series(terms, legacy=False) != form.series:
            raise ValueError(
                "adapters.save_peft cannot write adapters with the series of PEFT 0.16 and 0.17, "
                "because later versions would compute different outputs from them. Save the "
                "weights that adapters.merge returns instead."
            )
        fields["num_cayley_neumann_terms"] = terms
    fields = {"inference_mode": True} | json.loads(form.notes) | _checked(config, fields) | fields
    if (task := fields.get("task_type")) not in _HEADLESS:
        raise ValueError(
            f"adapters.save_peft needs `task_type` to be one of {_HEADLESS}, but got "
            f"{reprlib.repr(task)}. For a task with a head, PEFT expects the head's weights in the "
            'folder. Pass config={"task_type": None}, and save the head yourself.'
        )
    return json.dumps(fields, indent=2, sort_keys=True) + "\n"


def _checked(config: Any, own: dict[str, Any]) -> dict[str, Any]:
    """The fields of `config`, none of which may change what the adapters compute."""
    config = {} if config is None else config
    if not (isinstance(config, Mapping) and all(isinstance(name, str) for name in config)):
        raise ValueError(
            "adapters.save_peft needs `config` to be a mapping from names of fields, such as "
            f'{{"task_type": "CAUSAL_LM"}}, but got {reprlib.repr(config)}.'
        )
    fields = {}
    for name, value in config.items():
        try:
            fields[name] = value = json.loads(json.dumps(value, allow_nan=False))
        except (TypeError, ValueError):
            raise ValueError(
                f"adapters.save_peft needs the values of `config` to fit in JSON, but `{name}` is "
                f"{reprlib.repr(value)}."
            ) from None
        unset = value is None or value is False or value in ([], {})
        if value != own.get(name) if name in _OWN else name in _NOT_WRITTEN and not unset:
            raise ValueError(
                f"adapters.save_peft needs `config` to leave the adapters' result alone, but "
                f"`{name}` = {reprlib.repr(value)} would change it. Leave that field out."
            )
    return fields
