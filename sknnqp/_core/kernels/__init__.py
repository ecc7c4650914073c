"""Compiled loops: arrays in, numbers out, and no GIL during the arithmetic.

No result depends on an earlier call. The only state is in linalg/narrow/team.pxi, which times its
threads and rests them while other programs hold the cores.

Each kernel is built once for each instruction set, into a folder such as `_avx2/` that mirrors
this package. The best folder that the processor can run joins the package's path, so
`from sknnqp._core.kernels.linalg import dense_products` finds that build.
"""

import os

from sknnqp._core.kernels import machine

_REGISTER_BYTES = {"avx512": 64, "avx2": 32, machine.BASELINE: 16}


def _folder(name: str) -> str:
    return os.path.join(__path__[0], "_baseline" if name == machine.BASELINE else f"_{name}")


# The builds that are installed and that the processor can run, the fastest first.
USABLE = [
    name
    for name, width in _REGISTER_BYTES.items()
    if width <= machine.REGISTER_BYTES and os.path.isdir(_folder(name))
]
if not USABLE:
    raise ImportError("sknnqp has no kernels for this processor. Install it again.")
INSTRUCTION_SET = os.environ.get("SKNNQP_INSTRUCTION_SET") or USABLE[0]
if INSTRUCTION_SET not in USABLE:
    raise ImportError(
        f"SKNNQP_INSTRUCTION_SET is {INSTRUCTION_SET!r}, but this installation and processor "
        f"can run only {', '.join(USABLE)}."
    )
__path__.append(_folder(INSTRUCTION_SET))
