"""The rows of X as the chunks of a Dask array. Each chunk's part of W stays on the workers.

Every step is an ordinary task that changes none of its inputs, so Dask can run it again after a
worker is lost, on any scheduler.
"""

import sys
from collections.abc import Callable
from contextlib import nullcontext
from copy import deepcopy
from functools import reduce
from typing import Any

import numpy as np

from sknnqp._core.naming import Array
from sknnqp._core.nmf.blocks import Block, Rows, Task, add
from sknnqp._core.runtime.threads import own_threads
from sknnqp._dask.chunks import merge_in_a_tree, require_declared_shape, row_chunks, validate_chunk

_FAN_IN = 8


class _Call:
    """A task and its arguments, as one node of the graph that all the chunks share."""

    def __init__(self, task: Task, arguments: tuple[Any, ...], rows: "DaskRows") -> None:
        self.task, self.arguments = task, deepcopy(arguments)
        self.dtype, self.transforms = rows.chunk_dtype, rows.transforms


def _nmf_step(call: _Call, chunk: Any, shape: tuple[int, int], state: Any) -> tuple[Any, Any]:
    # Arrays that have crossed the network may lie at any address, and kernels need them aligned.
    arguments = deepcopy(call.arguments)
    # Dask already keeps the cores busy with other chunks.
    with own_threads(1):
        if chunk is None:
            return call.task(deepcopy(state), *arguments)
        block = Block(validate_chunk(chunk, finite=False).astype(call.dtype, copy=False))
        require_declared_shape(block, shape)
        for transform in call.transforms:
            block = transform(block)
        return call.task(block, deepcopy(state), *arguments)


def _sum(summands: list[Any]) -> Any:
    return reduce(add, summands)


class DaskRows(Rows):
    """A validated Dask array, and what is done to each chunk. A state is a list of delayeds."""

    summand_entries = 2**24

    def __init__(self, X: Any) -> None:
        self.X, self.shape = X, X.shape
        self.transforms: tuple[Callable[[Block], Block], ...] = ()
        self.chunk_dtype = np.dtype(np.float32 if X.dtype.char == "f" else np.float64)
        self.dtype = self.chunk_dtype  # of the blocks, which a transform may change
        self.heights = [height for height in X.chunks[0] if height]
        self.chunks = [
            chunk for chunk, height in zip(row_chunks(X), X.chunks[0], strict=True) if height
        ]

    def run(self, task: Task, state: Any, *arguments: Any) -> tuple[Any, Any]:
        return _launch(*self._graph(task, state, arguments))

    def change(self, task: Task, state: Any, *arguments: Any) -> tuple[Any, Any]:
        return _launch(*self._graph(task, state, arguments, reads=False))

    def ask(self, task: Task, state: Any, *arguments: Any) -> Any:
        with _large_graphs():
            return deepcopy(self._graph(task, state, arguments)[1].compute())

    def apply(self, task: Task, k: int) -> Any:
        return self.join(self._graph(task, None, ())[0], k)

    def whole(self, purpose: str) -> Block:
        raise ValueError(
            f"{purpose} is not supported in a fit on a Dask array. Pass X.compute(), or a sample "
            "of its rows."
        )

    def _graph(
        self, task: Task, state: Any, arguments: tuple[Any, ...], reads: bool = True
    ) -> tuple[list[Any], Any]:
        from dask import delayed

        call = delayed(_Call(task, arguments, self), traverse=False)
        step = delayed(_nmf_step, nout=2)
        nothing = [None] * len(self.chunks)
        chunks, states = self.chunks if reads else nothing, state or nothing
        shapes = [(height, self.shape[1]) for height in self.heights]
        pairs = [step(call, *inputs) for inputs in zip(chunks, shapes, states, strict=True)]
        total = merge_in_a_tree(_sum, [pair[1] for pair in pairs], _FAN_IN)
        return [pair[0] for pair in pairs], total

    def split(self, W: Array) -> list[Any]:
        from dask import delayed

        parts = np.split(W, np.cumsum(self.heights)[:-1])
        return [delayed(part.astype(self.dtype, order="C")) for part in parts]

    def join(self, state: list[Any], k: int) -> Any:
        import dask.array as da

        pieces = zip(state, self.heights, strict=True)
        return da.concatenate([da.from_delayed(W, (rows, k), self.dtype) for W, rows in pieces])

    def transformed(self, transform: Callable[[Block], Block], dtype: Any = None) -> "DaskRows":
        rows = DaskRows(self.X)
        rows.dtype = np.dtype(dtype or self.dtype)
        rows.chunks, rows.transforms = self.chunks, (*self.transforms, transform)
        return rows

    def for_many_passes(self) -> "DaskRows":
        """Persist an X whose graph holds its data, which would else travel with every pass."""
        from dask.base import get_scheduler
        from dask.sizeof import sizeof

        client = getattr(get_scheduler(), "__self__", None)
        held = sum(sizeof(getattr(node, "value", node)) for node in self.X.dask.values())
        if client is not None and 8 * held >= self.stored * self.dtype.itemsize:
            with _large_graphs():
                self.chunks = client.persist(self.chunks)
        return self


def _launch(states: list[Any], total: Any) -> tuple[list[Any], Any]:
    """Compute both; leave the states on the workers, and fetch the total."""
    import dask

    with _large_graphs():
        total, *states = dask.persist(total, *states)
    return states, deepcopy(total.compute())


def _large_graphs() -> Any:
    """H rides in the graph on purpose: data that is scattered instead dies with its worker."""
    import dask

    if "distributed" not in sys.modules:
        return nullcontext()  # undoing the setting would wipe the defaults that its import adds
    return dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"})
