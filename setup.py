"""Build the Cython kernels with whatever the compiler offers.

Environment switches, each on when set to 1: SKNNQP_NO_OPENMP, SKNNQP_BOUNDSCHECK, SKNNQP_ASAN.
"""

import os
import tempfile
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError

KERNELS = Path("sknnqp/_core/kernels")
SWITCHES = [
    name for name in ("NO_OPENMP", "BOUNDSCHECK", "ASAN") if os.getenv(f"SKNNQP_{name}") == "1"
]
# A folder for each set of switches, so that no build reuses another's objects.
BUILD = Path("build", "-".join(SWITCHES).lower() or "release")

OPENMP_PROBE = "#include <omp.h>\nint main(void) { return omp_get_max_threads() < 1; }"
CLONES_PROBE = """
__attribute__((target_clones("default", "arch=x86-64-v3", "arch=x86-64-v4")))
int twice(int x) { return 2 * x; }
int main(void) { return twice(0); }
"""


class BuildKernels(build_ext):
    def links(self, source, flags):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "probe.c")
            path.write_text(source)
            try:
                objects = self.compiler.compile([str(path)], folder, extra_postargs=flags)
                self.compiler.link_executable(objects, "probe", folder, extra_postargs=flags)
            except (CompileError, LinkError):
                return False
        return True

    def flags(self):
        """Return the compiler's flags and the linker's."""
        threaded = "NO_OPENMP" not in SWITCHES
        if self.compiler.compiler_type == "msvc":
            return ["/O2", *(["/openmp"] if threaded else [])], []
        # Neither -fno flag changes a result; they let square roots and selects vectorise.
        compiling = ["-O3", "-g0", "-fno-math-errno", "-fno-trapping-math", "-fopenmp-simd"]
        shared = []
        if threaded and self.links(OPENMP_PROBE, ["-fopenmp"]):
            shared.append("-fopenmp")
        if "ASAN" in SWITCHES:
            shared += ["-fsanitize=address", "-fno-omit-frame-pointer", "-g"]
        if self.links(CLONES_PROBE, []):
            compiling.append("-DSKNNQP_HAVE_CLONES")
        return compiling + shared, shared

    def build_extensions(self):
        compiling, linking = self.flags()
        for extension in self.extensions:
            extension.extra_compile_args = compiling
            extension.extra_link_args = linking
        self.parallel = self.parallel or os.cpu_count()
        super().build_extensions()


extensions = [
    Extension(
        ".".join(source.with_suffix("").parts),
        [source.as_posix()],
        include_dirs=[KERNELS.as_posix(), source.parent.as_posix()],
    )
    for source in sorted(KERNELS.rglob("*.pyx"))
]
# Cython's memoryview support is compiled once, here, instead of into every kernel.
RUNTIME = "sknnqp._core.kernels.cython_support"
BUILD.mkdir(parents=True, exist_ok=True)
extensions.append(Extension(RUNTIME, [(BUILD / "cython_support.c").as_posix()]))

setup(
    cmdclass={"build_ext": BuildKernels},
    options={"build": {"build_base": BUILD.as_posix()}},
    ext_modules=cythonize(
        extensions,
        build_dir=(BUILD / "cython").as_posix(),
        shared_utility_qualified_name=RUNTIME,
        compiler_directives={
            "language_level": 3,
            "boundscheck": "BOUNDSCHECK" in SWITCHES,
            "wraparound": False,
            "initializedcheck": False,
            "cdivision": True,
        },
    ),
)
