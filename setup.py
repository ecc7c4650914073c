"""Build the Cython kernels, once for each instruction set that the target processor may have.

Environment variables:
    SKNNQP_INSTRUCTION_SETS   which of baseline, avx2 and avx512 to build; by default all
    SKNNQP_BUILD_CACHE        where compiled modules are kept; by default build/cache
    SKNNQP_NO_OPENMP, SKNNQP_BOUNDSCHECK, SKNNQP_ASAN    each on when set to 1
"""

import hashlib
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version
from pathlib import Path

import numpy
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError

PACKAGE = "sknnqp._core.kernels"
KERNELS = Path(*PACKAGE.split("."))
HEADERS = KERNELS / "simd"
CACHE = Path(os.getenv("SKNNQP_BUILD_CACHE", "build/cache"))
# Cython's memoryview support is compiled once, into this module, instead of into every kernel.
SUPPORT = f"{PACKAGE}.cython_support"
# These have no vector code, so one build serves every processor.
PLAIN = [KERNELS / "machine.pyx", KERNELS / "nmf" / "iterations.pyx"]
DIRECTIVES = (
    "wraparound=False,initializedcheck=False,cdivision=True,binding=False,auto_pickle=False"
)

AVX2 = ["-mavx2", "-mfma", "-mbmi", "-mbmi2"]
AVX512 = [*AVX2, "-mavx512f", "-mavx512dq", "-mavx512cd", "-mavx512bw", "-mavx512vl"]
GNU_SETS = {"baseline": [], "avx2": AVX2, "avx512": [*AVX512, "-mprefer-vector-width=512"]}
MSVC_SETS = {"baseline": [], "avx2": ["/arch:AVX2"], "avx512": ["/arch:AVX512"]}
GNU_FLAGS = [
    "-O3",
    "-g0",
    "-ffp-contract=fast",
    "-Wno-unused-function",
    # These two change no result; they let square roots and selections vectorise.
    "-fno-math-errno",
    "-fno-trapping-math",
    # The kernels count on `cdef inline` to turn constant arguments into unrolled loops.
    "-DCYTHON_INLINE=__inline__ __attribute__((always_inline, unused))",
]
# MSVC has no vector types, so there a pack is a C++ class.
MSVC_FLAGS = ["/O2", "/TP", "/fp:contract", "/DCYTHON_INLINE=__forceinline"]

OPENMP_PROBE = "#include <omp.h>\nint main(void) { return omp_get_max_threads() < 1; }"


def is_on(switch):
    return os.getenv(f"SKNNQP_{switch}") == "1"


def instruction_sets():
    names = os.getenv("SKNNQP_INSTRUCTION_SETS", "").replace(",", " ").split()
    if not set(names) <= set(GNU_SETS):
        sys.exit(f"SKNNQP_INSTRUCTION_SETS may name only {', '.join(GNU_SETS)}.")
    return names or list(GNU_SETS)


class Kernel(Extension):
    """One build of one module. Without an instruction set it runs anywhere, and stays in place."""

    def __init__(self, source, instruction_set=None):
        folder = [f"_{instruction_set}"] if instruction_set else []
        inner = source.relative_to(KERNELS).with_suffix("").parts if source else ["cython_support"]
        super().__init__(".".join([PACKAGE, *folder, *inner]), [])
        self.source = source
        self.instruction_set = instruction_set or "baseline"


def dependencies(source, found):
    """Add a Cython file to `found`, with all of ours that it includes or cimports."""
    if source in found or not source.exists():
        return found
    found.add(source)
    dependencies(source.with_suffix(".pxd"), found)
    text = source.read_text(encoding="utf-8")
    for name in re.findall(r'^\s*include "(.+)"', text, re.MULTILINE):
        dependencies(source.parent / name, found)
    for module, names in re.findall(r"(sknnqp[\w.]+)(?: cimport (\([^)]*|.*))?", text):
        path = Path(*module.split("."))
        for candidate in [path, *(path / name for name in re.findall(r"\w+", names))]:
            dependencies(candidate.with_suffix(".pxd"), found)
    return found


def fingerprint(settings, files):
    digest = hashlib.sha256(repr(settings).encode())
    for path in sorted(files):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def translated(kernel):
    """Return the module's C file, from the cache or else from Cython."""
    options = ["--generate-shared"]
    if kernel.source:
        directives = f"{DIRECTIVES},boundscheck={is_on('BOUNDSCHECK')}"
        options = ["-X", directives, "-I", ".", "--shared", SUPPORT, str(kernel.source), "-o"]
    settings = [options, *map(version, ("Cython", "numpy", "scipy"))]
    files = dependencies(kernel.source, set()) if kernel.source else []
    c_file = CACHE / f"{fingerprint(settings, files)}.c"
    if not c_file.exists():
        with tempfile.TemporaryDirectory(dir=CACHE) as folder:
            written = Path(folder, kernel.name.rpartition(".")[2] + ".c")
            subprocess.run([sys.executable, "-m", "cython", "-3", *options, written], check=True)
            os.replace(written, c_file)
    return c_file


class BuildKernels(build_ext):
    """Compile in parallel, and take from the cache each module whose inputs are unchanged.

    pip builds in a new folder each time, so without the cache every install would compile it all.
    """

    def build_extensions(self):
        self.choose_flags()
        if not self.targets_x86():
            self.extensions[:] = [e for e in self.extensions if e.instruction_set == "baseline"]
        by_source = {}
        for kernel in self.extensions:
            by_source.setdefault(kernel.source, []).append(kernel)
        CACHE.mkdir(parents=True, exist_ok=True)
        with ThreadPoolExecutor(self.parallel or os.cpu_count()) as pool:
            list(pool.map(self.build_module, by_source.values()))

    def choose_flags(self):
        if self.compiler.compiler_type == "msvc":
            self.compiling, self.linking, self.sets = [*MSVC_FLAGS], [], MSVC_SETS
            openmp = [(["/openmp"], [])]
        else:
            self.compiling, self.linking, self.sets = [*GNU_FLAGS], [], GNU_SETS
            # The second form is that of Apple's Clang, with libomp installed.
            openmp = [(["-fopenmp"], ["-fopenmp"]), (["-Xpreprocessor", "-fopenmp"], ["-lomp"])]
        for compiling, linking in [] if is_on("NO_OPENMP") else openmp:
            if self.links(OPENMP_PROBE, compiling, linking):
                self.compiling += compiling
                self.linking += linking
                break
        if is_on("ASAN"):
            self.compiling += ["-fsanitize=address", "-fno-omit-frame-pointer", "-g1"]
            self.linking += ["-fsanitize=address"]

    def links(self, source, compiling, linking):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "probe.c")
            path.write_text(source)
            try:
                objects = self.compiler.compile([str(path)], folder, extra_postargs=compiling)
                self.compiler.link_executable(objects, "probe", folder, extra_postargs=linking)
            except (CompileError, LinkError):
                return False
        return True

    def targets_x86(self):
        """Ask the compiler, which may be building for another machine, or for two at once."""
        if self.compiler.compiler_type == "msvc":
            return self.plat_name == "win-amd64"
        command = [*self.compiler.compiler_so, "-dM", "-E", "-x", "c", os.devnull]
        macros = subprocess.run(command, capture_output=True, text=True).stdout
        return "__x86_64__" in macros and "__aarch64__" not in macros

    def flags(self, kernel):
        return [*self.compiling, *self.sets[kernel.instruction_set]]

    def build_module(self, kernels):
        """Build one source file for each of its instruction sets."""
        c_file = translated(kernels[0])
        command = getattr(self.compiler, "compiler_so", None) or [self.compiler.cc]
        toolchain = [
            *(command, os.path.getmtime(shutil.which(command[0]))),
            *(self.linking, os.getenv("LDFLAGS"), sysconfig.get_config_var("EXT_SUFFIX")),
        ]
        for kernel in kernels:
            settings = [c_file.name, toolchain, self.flags(kernel)]
            cached = CACHE / fingerprint(settings, HEADERS.glob("*.h"))
            if not cached.exists():
                with tempfile.TemporaryDirectory() as folder:
                    library = self.compile(kernel, c_file.resolve(), Path(folder))
                    # Copy, then rename, so that an interrupted build leaves no half of a file.
                    os.replace(shutil.copy(library, cached.with_suffix(f".{os.getpid()}")), cached)
            target = Path(self.get_ext_fullpath(kernel.name))
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(cached, target)

    def compile(self, kernel, c_file, folder):
        library = folder / Path(self.get_ext_fullpath(kernel.name)).name
        objects = self.compiler.compile(
            [str(c_file)],
            str(folder),
            macros=[("NPY_NO_DEPRECATED_API", "NPY_1_7_API_VERSION")],
            include_dirs=[str(HEADERS), numpy.get_include()],
            extra_postargs=self.flags(kernel),
        )
        self.compiler.link_shared_object(
            objects,
            str(library),
            libraries=self.get_libraries(kernel),
            extra_postargs=self.linking,
            export_symbols=self.get_export_symbols(kernel),
        )
        return library

    def copy_extensions_to_source(self):
        for name in GNU_SETS:
            shutil.rmtree(KERNELS / f"_{name}", ignore_errors=True)
        for kernel in self.extensions:
            Path(*kernel.name.split(".")[:-1]).mkdir(parents=True, exist_ok=True)
        super().copy_extensions_to_source()


# The longest first, so that none is left to compile alone at the end.
sources = sorted(
    set(KERNELS.rglob("*.pyx")) - set(PLAIN),
    key=lambda source: -sum(path.stat().st_size for path in dependencies(source, set())),
)
kernels = [Kernel(source, name) for source in sources for name in instruction_sets()]
setup(
    cmdclass={"build_ext": BuildKernels},
    ext_modules=[*kernels, *map(Kernel, PLAIN), Kernel(None)],
)
