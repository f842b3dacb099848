"""Rotations in three dimensions: conversions, Jacobians and distributions. All input is real.

Quaternions are `(x, y, z, w)`, as in SciPy, or `(w, x, y, z)` with `scalar_first=True`. A
quaternion that stands for a rotation is normalized first, and zero gives NaN. A matrix that stands
for a rotation is first replaced by its nearest orthogonal matrix, and gives NaN if that has
determinant −1. Matrices act on column vectors.
"""

from orthojax.so3._convert import (
    inverse_left_jacobian,
    left_jacobian,
    matrix_to_quat,
    matrix_to_rotvec,
    matrix_to_sixd,
    quat_to_matrix,
    quat_to_rotvec,
    rotvec_to_matrix,
    rotvec_to_quat,
    sixd_to_matrix,
)
from orthojax.so3._euler import euler_to_matrix, matrix_to_euler
from orthojax.so3._fisher import fisher, fisher_log_density
from orthojax.so3._noise import igso3, igso3_log_density
from orthojax.so3._spin import align, quat_apply, quat_conjugate, quat_multiply, slerp

__all__ = [
    "align",
    "euler_to_matrix",
    "fisher",
    "fisher_log_density",
    "igso3",
    "igso3_log_density",
    "inverse_left_jacobian",
    "left_jacobian",
    "matrix_to_euler",
    "matrix_to_quat",
    "matrix_to_rotvec",
    "matrix_to_sixd",
    "quat_apply",
    "quat_conjugate",
    "quat_multiply",
    "quat_to_matrix",
    "quat_to_rotvec",
    "rotvec_to_matrix",
    "rotvec_to_quat",
    "sixd_to_matrix",
    "slerp",
]
