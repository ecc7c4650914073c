from sknnqp._core.kernels.nmf.single import *  # noqa: F403
