from sknnqp._core.naming import Array

def read_points(
    x: Array,
    gradient: Array,
    lower: Array,
    upper: Array,
    norms: Array,
    magnitudes: Array,
    target_norm: Array,
    scale: Array,
    misfit: Array,
    out: Array,
    threads: int,
) -> None: ...
def write_violations(
    x: Array, gradient: Array, lower: Array, upper: Array, norms: Array, out: Array
) -> None: ...
