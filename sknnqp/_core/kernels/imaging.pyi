from sknnqp._core.naming import Array

def photograph(
    scene: Array, corners: Array, taps: Array, factor: int, frames: Array, threads: int
) -> None: ...
def back_project(
    frames: Array, corners: Array, taps: Array, factor: int, scene: Array, threads: int
) -> None: ...
def neighbour_sums(x: Array, down: Array, across: Array, out: Array) -> None: ...
def relax_labels(
    x: Array,
    costs: Array,
    down: Array,
    across: Array,
    steps: Array,
    relaxation: float,
    sweeps: int,
) -> None: ...
