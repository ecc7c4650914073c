from sknnqp._core.kernels.constrained.region import PackedMatrix, PackedRegion
from sknnqp._core.naming import Array

LEAST_CURVATURE: float

def read_quadratics(
    region: PackedRegion,
    hessian: PackedMatrix,
    norms: Array,
    linear: Array,
    x: Array,
    y: Array,
    count: int,
    threads: int,
) -> Array: ...
def read_fits(
    region: PackedRegion,
    norms: Array,
    linear: Array,
    gradient: Array,
    value: Array,
    mass: Array,
    target_norm: Array,
    length: Array,
    x: Array,
    y: Array,
    count: int,
    threads: int,
) -> Array: ...
def rounded_zeros(region: PackedRegion, size: float) -> Array: ...
def loose_variables(
    region: PackedRegion,
    norms: Array,
    x: Array,
    y: Array,
    gradient: Array,
    noise: Array,
    worth: Array,
    residual: float,
    count: int,
) -> tuple[Array, Array]: ...
def least_curvatures(
    region: PackedRegion, norms: Array, block: Array, mask: Array, threads: int
) -> Array: ...
