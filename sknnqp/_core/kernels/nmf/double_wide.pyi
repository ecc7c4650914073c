from sknnqp._core.kernels.nmf.double import *  # noqa: F403
