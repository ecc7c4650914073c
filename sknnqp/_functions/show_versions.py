"""What a bug report needs to know of the installation."""

import platform
from importlib import metadata

from threadpoolctl import threadpool_info

from sknnqp._core import kernels
from sknnqp._core.kernels import machine
from sknnqp._core.naming import VERSION, public
from sknnqp._core.runtime.threads import thread_count

_PACKAGES = (
    *("numpy", "scipy", "scikit-learn", "joblib", "threadpoolctl"),
    *("piqp", "qdldl", "matplotlib", "dask"),
)


@public
def show_versions() -> None:
    """Print the compiler, the instruction set in use, OpenMP, BLAS and the dependencies.

    Examples
    --------
    >>> import sknnqp
    >>> sknnqp.show_versions()
    sknnqp: ...
    Python: 3...
    compiler: ...
    instruction set: ...
    OpenMP: ...
    """
    openmp = f"version {machine.OPENMP}, {thread_count()} threads"
    lines = [
        ("sknnqp", VERSION),
        ("Python", f"{platform.python_version()} on {platform.platform()}"),
        ("compiler", machine.COMPILER),
        ("instruction set", f"{kernels.INSTRUCTION_SET} (usable: {', '.join(kernels.USABLE)})"),
        ("OpenMP", openmp if machine.OPENMP else "not built in, so the kernels use one thread"),
        *(("BLAS", description) for description in _blas_libraries()),
        *((name, _version(name)) for name in _PACKAGES),
    ]
    for label, value in lines:
        print(f"{label}: {value}")


def _blas_libraries() -> list[str]:
    found = [
        f"{pool['internal_api']} {pool['version']} ({pool['prefix']}), "
        f"{pool['num_threads']} threads"
        for pool in threadpool_info()
        if pool["user_api"] == "blas"
    ]
    return found or ["none that threadpoolctl knows"]


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"
