"""Stored arrays turned, narrowed and joined. Each view is unread, and keeps the storage's chunking."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from psidx._data.blocks import Index, chunks_of
from psidx._data.views import View


def transposed(array: Any, order: Sequence[int]) -> Any:
    """With its axes in this order. One that is left out has a single element, and is dropped."""
    rank, chunks = len(array.shape), chunks_of(array)
    if list(order) == list(range(rank)):
        return array

    def read(box: Index) -> Any:
        index = tuple(box[order.index(axis)] if axis in order else 0 for axis in range(rank))
        return array[index].transpose(np.argsort(np.argsort(order)))

    view = View(
        [array.shape[k] for k in order], array.dtype, chunks and [chunks[k] for k in order], read, [array]
    )
    return view[:] if isinstance(array, np.ndarray) else view


def with_channels(array: Any) -> Any:
    """With a last axis of one channel."""
    if isinstance(array, np.ndarray):
        return array[..., None]
    chunks = chunks_of(array)
    return View(
        (*array.shape, 1),
        array.dtype,
        chunks and (*chunks, 1),
        lambda box: array[box[:-1]][..., None][..., box[-1]],
        [array],
    )


def narrowed(array: Any, columns: Sequence[int]) -> Any:
    """These places on its last axis."""
    places = np.array(columns)

    def read(box: Index) -> Any:
        wanted = places[box[-1]]
        low, high = int(wanted.min(initial=places.max())), int(wanted.max(initial=places.min()))
        return array[(*box[:-1], slice(low, high + 1))][..., wanted - low]

    view = View((*array.shape[:-1], len(places)), array.dtype, chunks_of(array), read, [array])
    return view[:] if type(array) is np.ndarray else view


def side_by_side(arrays: Sequence[Any]) -> Any:
    """Joined along their last axis."""
    if len(arrays) == 1:
        return arrays[0]
    shape = (*arrays[0].shape[:-1], sum(array.shape[-1] for array in arrays))
    chunked = [chunks for chunks in map(chunks_of, arrays) if chunks]

    def read(box: Index) -> Any:
        return np.concatenate([array[(*box[:-1], slice(0, array.shape[-1]))] for array in arrays], axis=-1)[
            ..., box[-1]
        ]

    dtype = np.result_type(*(array.dtype for array in arrays))
    view = View(shape, dtype, np.max(chunked, axis=0).tolist() if chunked else None, read, arrays)
    return view[:] if all(type(array) is np.ndarray for array in arrays) else view
