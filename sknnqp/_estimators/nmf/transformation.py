"""The W of new rows, found block by block wherever each block lies."""

from dataclasses import dataclass
from typing import Any

from sknnqp._core.naming import Array
from sknnqp._core.nmf.blocks import Block, LocalRows
from sknnqp._core.nmf.fit import project
from sknnqp._core.nmf.settings import FitSettings
from sknnqp._estimators.nmf.fit_warnings import warn_of_floors, warn_unless_converged
from sknnqp._estimators.nmf.inputs import check_entries, check_zeros, weighted_rows


@dataclass(frozen=True)
class Transformation:
    """What a block of new rows needs of a fitted model. The public methods are tasks for `Rows`."""

    Ht: Array
    settings: FitSettings
    feature_weights: Array | None
    missing: str
    allow_negative: bool
    seed: Any

    def find_W(self, block: Block, state: None) -> tuple[Array, None]:
        return self._solve(self._checked(block)), None

    def find_loss_and_weight(self, block: Block, state: None) -> tuple[None, tuple[float, float]]:
        block = self._checked(block)
        loss = self.settings.loss.value(block, self._solve(block), self.Ht)
        return None, (loss, block.total_weight)

    def _checked(self, block: Block) -> Block:
        """Return the block with its weights applied."""
        check_entries(block.summary, self.missing, self.allow_negative)
        rows = weighted_rows(LocalRows(block), self.feature_weights)
        check_zeros(rows, self.settings)
        return rows.whole("weights")

    def _solve(self, block: Block) -> Array:
        W, last = project(LocalRows(block), self.Ht, self.settings, self.seed)
        warn_unless_converged(last, self.settings)
        warn_of_floors(last.floors_spoil)
        return W
