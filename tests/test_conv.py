"""Orthogonal convolutions, against the dense matrix of JAX's own."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import orthojax as oj
from tests.support.compare import EPS, assert_close, assert_orthogonal, bound, wide
from tests.support.marks import slow
from tests.support.matrices import gaussian
from tests.support.training import train


def dense(kernel, size, strides, mode="wrap"):
    """The convolution's matrix, with one row for each input."""
    rank, count = len(size), math.prod(size) * kernel.shape[-2]
    images = np.eye(count, dtype="float32").reshape(count, *size, -1)
    padding = [(0, max(w - s, 0)) for w, s in zip(kernel.shape, strides, strict=False)]
    letters = "XYZ"[:rank]
    numbers = f"N{letters}C", f"{letters}IO", f"N{letters}C"
    padded = np.pad(images, [(0, 0), *padding, (0, 0)], mode)
    found = lax.conv_general_dilated(
        padded, kernel, strides, "VALID", dimension_numbers=numbers, precision="highest"
    )
    return wide(found).reshape(count, -1)


CASES = [
    ((3, 2, 5), (1,), (7,)),
    ((4, 3, 3, 2), (2, 1), (6, 2)),
    *slow(
        ((3, 3, 4, 4), (1, 1), (4, 5)),
        ((6, 1, 1), (3,), (9,)),
        ((2, 2, 1, 9), (2, 2), (4, 4)),
        ((1, 1, 1, 1), (1, 1), (2, 3)),
        ((2, 3, 4, 2, 3), (1, 1, 2), (3, 3, 4)),
    ),
]


@pytest.mark.parametrize(("shape", "strides", "size"), CASES, ids=str)
@pytest.mark.slow
def test_every_singular_value_is_one_and_every_tap_is_used(shape, strides, size):
    frames = oj.conv.frames(jax.random.key(0), shape, strides=strides)
    for leaf in jax.tree.leaves(frames):
        assert_orthogonal(leaf)
    kernel = oj.conv.kernel(frames, strides=strides)
    assert kernel.shape == shape and (abs(kernel).max((-2, -1)) > 1e-4).all()
    values = np.linalg.svdvals(dense(kernel, size, strides))
    assert_close(values, np.ones_like(values), bound(len(values), "float32"))
    assert np.linalg.norm(dense(kernel, size, strides, "constant"), 2) < 1 + 32 * EPS


@pytest.mark.parametrize(
    ("shape", "strides", "size"), [*CASES, *slow(((5, 1, 2, 2), (2, 2), (2, 6)))], ids=str
)
def test_singular_values_are_those_of_the_dense_matrix(shape, strides, size, rng):
    kernel = np.float32(gaussian(rng, shape))
    expected = np.linalg.svdvals(dense(kernel, size, strides))
    assert_close(
        oj.conv.singular_values(kernel, size, strides=strides), expected, 32 * EPS * expected[0]
    )


def test_the_stored_frames_keep_their_meaning():
    # Format 1, worked out by hand: a shift along the first axis, and a stride along the second.
    mixing, u = np.float32([[0, 1], [1, 0]]), np.float32([[0.6], [0.8]])
    found = oj.conv.kernel({"mixing": mixing, "shifts": [[u], []]}, strides=(1, 2))
    assert_close(
        found[:, :, 0], [[[0.48, 0.64], [0.36, 0.48]], [[-0.48, 0.36], [0.64, -0.48]]], 1e-6
    )
    # With more inputs than outputs, the shifts act on the inputs, in order from the mixing.
    first, second = np.float32([[1], [0]]), u
    found = oj.conv.kernel({"mixing": np.float32([[0], [1]]), "shifts": [[first, second]]})
    assert_close(found[..., 0], [[0, 0], [0.48, 0.64], [-0.48, 0.36]], 1e-6)


@pytest.mark.slow
def test_an_optimizer_trains_the_frames_to_another_kernel(default_promotion):
    start, goal = (oj.conv.frames(jax.random.key(seed), (2, 1, 3)) for seed in (0, 1))
    target = oj.conv.kernel(goal)
    found = train(
        oj.optim.adam(0.03), lambda p: jnp.sum((oj.conv.kernel(p) - target) ** 2), start, 600
    )
    assert_close(oj.conv.kernel(found[0]), target, 0.02)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda key: oj.conv.frames(key, (3, 1, 1)), "window of 1"),
        (lambda key: oj.conv.frames(key, (3, 1, 2, 2), strides=2), "at least its stride"),
        (lambda key: oj.conv.frames(key, (3, 2, 4), groups=3), "`groups`"),
        (lambda key: oj.conv.kernel(oj.conv.frames(key, (1, 2, 2)), groups=2), "`groups`"),
        (lambda _: oj.conv.apply(np.ones((3, 2, 4)), np.ones((5, 2)), groups=2), "4 channels"),
        (lambda key: oj.conv.frames(key, (4, 4)), "`shape`"),
        (lambda key: oj.conv.frames(key, (2, 2, 2), strides=(1, 1)), "`strides`"),
        (lambda _: oj.conv.kernel([np.eye(2)]), "`frames`"),
        (lambda _: oj.conv.kernel({"mixing": np.eye(3), "shifts": [[]]}, strides=2), "`strides`"),
        (lambda _: oj.conv.singular_values(np.ones((2, 2, 2)), 5, strides=2), "divide `size`"),
    ],
)
def test_wrong_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(jax.random.key(0))


@pytest.mark.parametrize("window", [(12, 1), *slow(((1, 3),), ((1, 1),))], ids=str)
@pytest.mark.flax
def test_frames_may_come_back_from_flax_as_dicts(window, default_promotion):
    from flax import nnx, serialization

    frames = oj.conv.frames(jax.random.key(0), (*window, 2, 2))
    expected = oj.conv.kernel(frames)
    restored = serialization.msgpack_restore(serialization.to_bytes(frames))
    assert_close(oj.conv.kernel(jax.tree.map(jnp.asarray, restored)), expected, 0)
    pure = nnx.to_pure_dict(nnx.state(jax.tree.map(nnx.Param, frames)))
    assert_close(oj.conv.kernel(pure, strides=(1, 1)), expected, 0)


@pytest.mark.parametrize(
    ("shape", "strides", "groups", "size"),
    [
        ((3, 2, 8), (2,), 2, (6,)),
        *slow(
            ((3, 3, 2, 8), (2, 2), 1, (4, 6)),
            ((7, 7, 3, 16), (2, 2), 1, (8, 8)),
            ((3, 3, 2, 6), (1, 1), 3, (3, 4)),
            ((5, 3, 1, 2), (3, 2), 1, (6, 4)),
            ((2, 3, 4, 4, 4), (1, 2, 3), 2, (2, 4, 6)),
        ),
    ],
    ids=str,
)
@pytest.mark.every_case
@pytest.mark.flax
def test_flaxs_layer_is_orthogonal_and_equals_apply(
    shape, strides, groups, size, default_promotion
):
    from flax import linen

    options = {"strides": strides, "groups": groups}
    kernel = oj.conv.kernel(oj.conv.frames(jax.random.key(0), shape, **options), **options)
    assert kernel.shape == shape
    layer = linen.Conv(
        shape[-1],
        shape[:-2],
        strides,
        "CIRCULAR",
        feature_group_count=groups,
        use_bias=False,
        precision="highest",
    )
    count = math.prod(size) * groups * shape[-2]
    images = np.eye(count, dtype="float32").reshape(count, *size, -1)
    outputs = layer.apply({"params": {"kernel": kernel}}, images)
    matrix = wide(outputs).reshape(count, -1)
    assert_close(np.linalg.svdvals(matrix), np.ones(min(matrix.shape)), bound(count, "float32"))
    assert_close(oj.conv.apply(kernel, images, **options), outputs, 4 * EPS)
    units = np.eye(matrix.shape[1], dtype="float32").reshape(-1, *outputs.shape[1:])
    back = oj.conv.apply(kernel, units, adjoint=True, **options)
    assert_close(back.reshape(len(units), -1), matrix.T, 4 * EPS)
    other = kernel * np.linspace(0, 2, kernel.size, dtype="float32").reshape(shape)
    matrix = wide(layer.apply({"params": {"kernel": other}}, images)).reshape(count, -1)
    assert_close(
        oj.conv.singular_values(other, size, **options), np.linalg.svdvals(matrix), 64 * EPS
    )


@pytest.mark.slow
@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize(
    ("window", "size", "strides"), [((3, 2), (6, 5), (2, 1)), ((2, 5, 3), (3, 2, 4), (1, 1, 2))]
)
def test_a_batch_of_kernels_acts_as_each_does_alone(window, size, strides, adjoint, rng):
    kernels = rng.normal(size=(2, *window, 2, 6)).astype("float32")
    x = rng.normal(size=(3, 1, *size, 6 if adjoint else 4)).astype("float32")
    options = {"strides": strides, "groups": 2, "adjoint": adjoint}
    alone = np.concatenate([oj.conv.apply(kernel, x, **options) for kernel in kernels], 1)
    assert_close(oj.conv.apply(kernels, x, **options), alone, 1e-6 * abs(alone).max())


def test_stored_input_shifts_and_groups_keep_their_meaning():
    # Worked out by hand. The mixing reads input 1 of the second pixel. Of that input, the shift
    # leaves the part along u in place, and takes the rest from the next pixel.
    mixing, u = np.float32([[0], [0], [0], [1]]), np.float32([[0.6], [0.8]])
    frames = {"mixing": mixing, "shifts": [[]], "input_shifts": [[u]]}
    expected = np.array([[0, 0], [0.48, 0.64], [-0.48, 0.36]])
    assert_close(oj.conv.kernel(frames, strides=2)[..., 0], expected, 1e-6)
    grouped = {"mixing": np.stack([mixing, -mixing]), "shifts": [[]], "input_shifts": [[u[None]]]}
    assert_close(
        oj.conv.kernel(grouped, strides=2, groups=2), np.stack([expected, -expected], -1), 1e-6
    )


@pytest.mark.slow
@pytest.mark.flax
def test_strided_frames_may_come_back_from_nnx_without_their_empty_lists(default_promotion):
    from flax import nnx

    frames = oj.conv.frames(jax.random.key(0), (3, 3, 2, 8), strides=2)
    pure = nnx.to_pure_dict(nnx.state(jax.tree.map(nnx.Param, frames)))
    assert_close(oj.conv.kernel(pure, strides=2), oj.conv.kernel(frames, strides=2), 0)


def test_strides_must_divide_the_images():
    with pytest.raises(ValueError, match=r"`strides`.*\(7, 7\)"):
        oj.conv.apply(np.ones((2, 2, 1, 4)), np.ones((7, 7, 1)), strides=2)


def test_a_square_mixing_is_a_rotation():
    mixing = oj.conv.frames(jax.random.key(0), (3, 4, 128), groups=32)["mixing"]
    assert_close(np.linalg.det(wide(mixing)), np.ones(32), 32 * EPS)


def test_one_input_channel_leaves_the_first_taps_zero():
    kernel = oj.conv.kernel(oj.conv.frames(jax.random.key(0), (3, 3, 1, 16), strides=2), strides=2)
    assert np.asarray(kernel).any((2, 3)).tolist() == [[0, 0, 0], [0, 1, 1], [0, 1, 1]]
