"""A Gaussian mixture of colours, fitted without chance."""

import numpy as np

from sknnqp._core.naming import Array

_MOST_SAMPLES = 2000
_SAMPLES_PER_COMPONENT = 10
_ROUNDS = 10
_BLOCK = 16384


def log_likelihoods(samples: Array, colours: Array, n_components: int, variance: float) -> Array:
    """Fit a mixture to the columns of `samples`, and return its log density at those of `colours`.

    `variance` is added along every axis, so that flat colours have a density too.
    """
    samples = samples[:, :: -(-samples.shape[1] // _MOST_SAMPLES)]
    shares = _split(samples, min(n_components, samples.shape[1] // _SAMPLES_PER_COMPONENT))
    for _ in range(_ROUNDS):
        mixture = _fit(samples, shares, variance)
        logs = _log_densities(mixture, samples)
        shares = np.exp(logs - _log_sum(logs))
    blocks = (colours[:, start : start + _BLOCK] for start in range(0, colours.shape[1], _BLOCK))
    return np.concatenate([_log_sum(_log_densities(mixture, block)) for block in blocks])


def _split(samples: Array, n_components: int) -> Array:
    """Return memberships, from cutting the most scattered group across its longest axis in turn."""
    groups = np.zeros(samples.shape[1], int)
    for new in range(1, n_components):
        members = [np.flatnonzero(groups == group) for group in range(new)]
        chosen = max(members, key=lambda index: samples[:, index].var(axis=1).sum() * len(index))
        centred = samples[:, chosen] - samples[:, chosen].mean(axis=1, keepdims=True)
        far = np.linalg.eigh(centred @ centred.T)[1][:, -1] @ centred > 0
        if far.all() or not far.any():
            break
        groups[chosen[far]] = new
    return (groups == np.arange(groups.max() + 1)[:, None]).astype(float)


def _fit(samples: Array, shares: Array, variance: float) -> tuple[Array, Array, Array]:
    """Return each component's whitening matrix, whitened mean and log density at its mean."""
    counts = shares.sum(axis=1) + 1e-12
    means = (shares @ samples.T / counts[:, None])[:, :, None]
    centred = samples - means
    covariances = (centred * shares[:, None]) @ centred.transpose(0, 2, 1) / counts[:, None, None]
    whitening = np.linalg.inv(np.linalg.cholesky(covariances + variance * np.eye(len(samples))))
    peaks = np.log(counts / counts.sum()) + np.log(whitening.diagonal(0, 1, 2)).sum(axis=1)
    return whitening, whitening @ means, peaks


def _log_densities(mixture: tuple[Array, Array, Array], colours: Array) -> Array:
    whitening, means, peaks = mixture
    white = whitening @ colours
    white -= means
    return peaks[:, None] - np.einsum("kcp,kcp->kp", white, white) / 2


def _log_sum(logs: Array) -> Array:
    top = logs.max(axis=0)
    return top + np.log(np.exp(np.maximum(logs - top, -50)).sum(axis=0))
