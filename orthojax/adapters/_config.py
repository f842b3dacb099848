"""PEFT's `adapter_config.json`, read and written. It follows PEFT 0.16 to 0.22."""

import json
import re
import reprlib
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
        self.form = self._form()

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
        if "oft_block_size" not in self._fields or (version and version < (0, 16)):
            raise self._error(
                "is OFT from before PEFT 0.16, because its `peft_version` is older or it has no "
                "`oft_block_size`. That format is not supported"
            )
        series = None
        if self._flag("use_cayley_neumann", True):
            terms = self._count("num_cayley_neumann_terms", 5)
            if terms > MOST_TERMS:
                raise self._refused("num_cayley_neumann_terms", f"the limit is {MOST_TERMS}")
            # Files before 0.18 have no version.
            series = _series(terms, legacy=version < (0, 18))
        sizes = self._count("r", 0), self._count("oft_block_size", 0)
        return Form(kind, *sizes, self._flag("block_share", False), series)

    def _version(self) -> tuple[int, ...]:
        text = self._fields.get("peft_version")
        if text is None:
            return ()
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


def config_text(form: Form, modules: list[str]) -> str:
    """The file's content."""
    fields: dict[str, Any] = {"peft_type": form.kind, "peft_version": _VERSION, "r": form.r}
    fields |= {"target_modules": sorted(modules), "bias": "none", "inference_mode": True}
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
    return json.dumps(fields, indent=2, sort_keys=True) + "\n"
