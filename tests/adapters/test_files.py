"""PEFT's folders as people leave them: edited, damaged or mismatched."""

import contextlib
import json
import os
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from safetensors.flax import save_file

import orthojax as oj
from orthojax.optim import Axes
from tests.support.adapters import moved, oft_matrix
from tests.support.compare import assert_close, assert_trees_close

PARAMS = {"block": {"fc": {"kernel": np.eye(8, dtype="float32")}}}
KEY = "base_model.model.block.fc.oft_R.weight"
TRIANGLES = np.float32(np.arange(-6, 6).reshape(2, 6) / 32)
FIELDS = {"peft_type": "OFT", "peft_version": "0.18.1", "oft_block_size": 4, "r": 0}
CONFIG, TENSORS = "adapter_config.json", "adapter_model.safetensors"


@pytest.fixture
def write(tmp_path):
    def folder(tensors=None, without="", **fields):
        kept = {name: x for name, x in (FIELDS | fields).items() if name != without}
        (tmp_path / CONFIG).write_text(json.dumps(kept, indent=2))
        save_file({KEY: TRIANGLES} if tensors is None else tensors, tmp_path / TENSORS)
        return tmp_path

    return folder


def loaded(folder, **options):
    adapters = oj.adapters.load_peft(folder, PARAMS, **{"mask": True} | options)
    return oj.adapters.merge(PARAMS, adapters)["block"]["fc"]["kernel"]


@pytest.mark.parametrize(
    ("fields", "series"),
    [
        ({}, (2, 2, 2, 1)),
        ({"use_cayley_neumann": False}, None),
        ({"num_cayley_neumann_terms": 2}, (2,)),
        ({"without": "peft_version", "num_cayley_neumann_terms": 5}, (2, 2, 2, 2)),
        ({"without": "peft_version"}, (2, 2, 2, 1)),
        ({"peft_version": "0.19.0.dev0@abc", "a_later_field": [1], "coft": False}, (2, 2, 2, 1)),
    ],
    ids=str,
)
def test_each_version_gets_its_own_series(fields, series, write):
    assert_close(loaded(write(**fields)), oft_matrix(TRIANGLES, series), 1e-6)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_as_editors_save_it_and_half_precision_read_the_same(encoding, write):
    folder = write({KEY: jnp.bfloat16(TRIANGLES)})
    (folder / CONFIG).write_text((folder / CONFIG).read_text(), encoding, newline="\r\n")
    assert_close(loaded(folder), oft_matrix(TRIANGLES, (2, 2, 2, 1)), 1e-6)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"peft_type": "BOFT"}, "`peft_type` = 'BOFT'"),
        ({"coft": True}, "`coft`"),
        ({"modules_to_save": ["head"]}, "`modules_to_save`"),
        ({"bias": "all"}, "`bias`"),
        ({"without": "oft_block_size"}, "before PEFT 0.16"),
        ({"peft_version": 18}, "`peft_version`"),
        ({"num_cayley_neumann_terms": 10**9}, "the limit is 64"),
        ({"use_cayley_neumann": "false"}, "true or false"),
        ({"comment": "x" * 2**20}, "larger than the limit"),
        ({"target_modules": ["query"]}, "leaves out 'block.fc'"),
        ({"oft_block_size": 2}, r"shape \(2, 6\)"),
        ({"tensors": {KEY: TRIANGLES[:1]}}, r"shape \(1, 6\)"),
        ({"tensors": {KEY: np.int32(TRIANGLES)}}, "dtype I32"),
        ({"tensors": {}}, "missing.*'block/fc/kernel'"),
        ({"tensors": {KEY: TRIANGLES, "stray": TRIANGLES}}, "no weight takes.*'stray'"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_what_cannot_be_honoured_is_named(fields, message, write):
    with pytest.raises(ValueError, match=message):
        loaded(write(**fields))


@pytest.mark.parametrize("name", [CONFIG, TENSORS])
def test_a_cut_off_or_missing_file_is_named(name, write):
    path = write() / name
    for length in (path.stat().st_size - 1, 9, 0):
        os.truncate(path, length)
        with pytest.raises(ValueError, match=f"{name}.*cut off"):
            loaded(path.parent)
    path.rename(path.with_suffix(".bin"))
    with pytest.raises(FileNotFoundError, match=name + (".*pickle" if name == TENSORS else "")):
        loaded(path.parent)


def test_a_loaded_series_is_saved_as_it_was_or_refused(write, tmp_path):
    expected = loaded(write(num_cayley_neumann_terms=3))
    oj.adapters.save_peft(tmp_path / "again", oj.adapters.load_peft(tmp_path, PARAMS, mask=True))
    assert_close(loaded(tmp_path / "again"), expected, 0)
    old = write(without="peft_version", num_cayley_neumann_terms=5)
    old = oj.adapters.load_peft(old, PARAMS, mask=True)
    with pytest.raises(ValueError, match="0.16 and 0.17"):
        oj.adapters.save_peft(tmp_path / "again", old)


@pytest.mark.parametrize(("name", "count"), [("fsync", 2), *(("replace", n) for n in range(1, 5))])
def test_a_failed_save_leaves_the_old_adapter(name, count, write, monkeypatch):
    folder = write()
    before, real, calls = {x: x.read_bytes() for x in folder.iterdir()}, getattr(os, name), []

    def failing(*arguments):
        calls.append(arguments)
        if len(calls) == count:
            raise OSError("no space")
        return real(*arguments)

    monkeypatch.setattr(os, name, failing)
    with pytest.raises(OSError, match="no space"):
        oj.adapters.save_peft(folder, oj.adapters.oft(PARAMS, mask=True, block_size=2))
    assert {x: x.read_bytes() for x in folder.iterdir()} == before


def test_stacks_and_convolutions_need_their_names_and_axes(tmp_path, rng):
    params = {"w": np.zeros((2, 4, 3), "float32")}
    adapters = moved(oj.adapters.oft(params, mask=True, block_size=2), rng)
    for names in (None, {"w": "one"}, {"w": ["same", "same"]}, {"typo": ["a", "b"]}):
        with pytest.raises(ValueError, match="`names`"):
            oj.adapters.save_peft(tmp_path, adapters, names=names)
    oj.adapters.save_peft(tmp_path, adapters, names={"w": ["a", "b"]})
    found = oj.adapters.load_peft(tmp_path, params, mask=True, names={"w": ["b", "a"]})
    assert_trees_close(found.values["w"], adapters.values["w"][::-1], 0)
    kernel = {"conv": {"kernel": np.zeros((3, 3, 2, 4), "float32")}}
    with pytest.raises(ValueError, match=r"Axes\(\(2, 0, 1\), 3\)"):
        oj.adapters.load_peft(tmp_path, kernel, mask=Axes((0, 1, 2), 3))


def saved(folder, adapters, **options):
    oj.adapters.save_peft(folder / "again", adapters, **options)
    return json.loads((folder / "again" / CONFIG).read_text())


def test_further_fields_survive_training_and_may_be_replaced(write):
    fields = {"base_model_name_or_path": "some/model", "task_type": "CAUSAL_LM", "note": {"a": [1]}}
    folder = write(**fields, layers_to_transform=[0], target_modules=["fc"])
    adapters = jax.jit(lambda a: a)(oj.adapters.load_peft(folder, PARAMS, mask=True))
    assert fields.items() <= saved(folder, adapters).items()
    found = saved(folder, adapters, config={"task_type": "SEQ_2_SEQ_LM", "r": 0, "coft": False})
    assert (fields | {"task_type": "SEQ_2_SEQ_LM"}).items() <= found.items()
    assert "layers_to_transform" not in found


@pytest.mark.parametrize(
    "config",
    [
        {"r": 3},
        {"use_cayley_neumann": True},
        {"layers_to_transform": 0},
        {"coft": True},
        {"x": object()},
    ],
    ids=lambda config: next(iter(config)),
)
def test_a_field_that_would_change_the_result_is_refused(config, tmp_path):
    with pytest.raises(ValueError, match=f"`config`.*`{next(iter(config))}`"):
        saved(tmp_path, oj.adapters.oft(PARAMS, mask=True, block_size=4), config=config)
    assert not any(tmp_path.iterdir())


def test_only_the_saved_modules_are_targets(tmp_path):
    pattern = saved(tmp_path, oj.adapters.oft(PARAMS, mask=True, block_size=4))["target_modules"]
    modules = ["block.fc", "head.block.fc", "block_fc", "block.fc2"]
    assert [name for name in modules if re.fullmatch(pattern, name)] == ["block.fc"]


@pytest.mark.parametrize(
    ("version", "window", "refused"),
    [("0.20.0", (2, 2), True), ("0.21.0", (2, 2), False), ("0.18.1", (1, 1), False)],
)
def test_a_convolution_from_a_peft_that_folded_patches_is_refused(version, window, refused, write):
    params = {"block": {"fc": {"kernel": np.zeros((*window, 8 // window[0] ** 2, 3), "float32")}}}
    with pytest.raises(ValueError, match="overlapping") if refused else contextlib.nullcontext():
        oj.adapters.load_peft(write(peft_version=version), params, mask=Axes((2, 0, 1), 3))


@pytest.mark.parametrize("task", ["SEQ_CLS", "TOKEN_CLS", "QUESTION_ANS"])
def test_a_task_with_a_head_is_refused(task, tmp_path):
    with pytest.raises(ValueError, match=f"`task_type`.*{task}"):
        saved(
            tmp_path, oj.adapters.oft(PARAMS, mask=True, block_size=4), config={"task_type": task}
        )
    assert not any(tmp_path.iterdir())


def test_two_leaves_with_one_path_are_named():
    w = np.eye(2, dtype="float32")
    twins, adapters = (
        {"a/b": w, "a": {"b": w}},
        oj.adapters.oft({"a/b": w}, mask=True, block_size=2),
    )
    with pytest.raises(ValueError, match="both have 'a/b'"):
        oj.adapters.oft(twins, mask={"a/b": True, "a": False}, block_size=2)
    with pytest.raises(ValueError, match="both have 'a/b'"):
        oj.adapters.merge(twins, adapters)
