"""What an online fit is asked to do, what it keeps between batches, and what a step consists of."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from sknnqp._core.naming import Array
from sknnqp._core.nmf.blocks import Block
from sknnqp._core.nmf.half_step import Penalty
from sknnqp._core.nmf.settings import FitSettings

# Fewer rows than this say little about the components.
ENOUGH_ROWS_PER_COMPONENT = 20


@dataclass(frozen=True)
class OnlineSettings:
    """The parameters that `MiniBatchNMF` has beyond those of `NMF`."""

    batch_size: int
    forget_factor: float
    max_no_improvement: int | None
    fresh_restarts: bool
    fresh_restarts_max_iter: int
    transform_max_iter: int


@dataclass(frozen=True)
class Stream:
    """H, and two running sums that stand for the batches so far. No step writes into them."""

    Ht: Array
    numerator: Array  # for the squared loss under "nmcg", of X'W
    denominator: Array  # and of W'W
    root: float  # of the unit of X, which the first batch sets
    batch_share: float  # of one batch in the data that began the stream
    n_rows: int = 0  # that have been seen
    weight: float = 0.0  # of those rows, after forgetting

    @property
    def is_provisional(self) -> bool:
        """Whether it has learnt only from a first batch that was too poor to count."""
        return not self.n_rows and bool(self.numerator.any())


@dataclass(frozen=True)
class Learner(ABC):
    """One solver's step, in the stream's units. `settings.penalty_H` is that for one row of X."""

    settings: FitSettings
    online: OnlineSettings

    @abstractmethod
    def begin(self, Ht: Array) -> tuple[Array, Array, Array]:
        """Return H, the numerator and the denominator before any batch. `Ht` may be changed."""

    @abstractmethod
    def update_W(self, batch: Block, W: Array | None, Ht: Array) -> tuple[Array, float]:
        """Return the batch's W, which may overwrite an earlier one, and the batch's objective."""

    @abstractmethod
    def update_H(self, batch: Block, W: Array, stream: Stream, horizon: float) -> Stream:
        """Add the batch to the sums, and return them with the H that they ask for.

        `horizon` is the most rows that may pass while the past fades by the forgetting factor.
        """

    def penalty_H(self, n_rows: float) -> Penalty:
        return self.settings.penalty_H.times(n_rows)
