"""What makes a method a decoder: its return type follows its input, and its docstring is completed.

The manual's build runs this file alone, so it imports psidx for type checkers only.
"""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, Concatenate, Literal, ParamSpec, Protocol, TypeVar, cast, overload

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from psidx.typing import Array, SignalLike


class Writable(Protocol):
    def __setitem__(self, index: Any, values: Any, /) -> None: ...


Out = TypeVar("Out", bound=Writable | tuple[Writable, ...])  # a list is Writable too
Rest = ParamSpec("Rest")  # a decoder's parameters after y


class Decoder(Protocol[Rest]):
    """A decoder as type checkers see it.

    Other containers give Any, since the model decides whether a DataFrame gives a DataFrame or a Series.
    """

    @overload
    def __call__(
        self, y: SignalLike, *args: Any, return_std: Literal[True], **kwargs: Any
    ) -> tuple[Any, Any]: ...
    @overload
    def __call__(
        self, y: SignalLike, *args: Any, return_cov: Literal[True], **kwargs: Any
    ) -> tuple[Any, Any]: ...
    @overload
    def __call__(self, y: SignalLike, *args: Any, out: Out, **kwargs: Any) -> Out: ...
    @overload
    def __call__(self, y: NDArray[Any], *args: Rest.args, **kwargs: Rest.kwargs) -> Array: ...
    @overload
    def __call__(self, y: list[NDArray[Any]], *args: Rest.args, **kwargs: Rest.kwargs) -> list[Array]: ...
    @overload
    def __call__(
        self, y: tuple[NDArray[Any], ...], *args: Rest.args, **kwargs: Rest.kwargs
    ) -> tuple[Array, ...]: ...
    @overload
    def __call__(self, y: SignalLike, *args: Rest.args, **kwargs: Rest.kwargs) -> Any: ...


def decoder(method: Callable[Concatenate[Any, SignalLike, Rest], Any]) -> Decoder[Rest]:
    """Marks a method of (self, y, ...) as a decoder. It stays the same function."""
    if method.__doc__:  # python -OO drops docstrings
        method.__doc__ = complete(method.__doc__, inspect.signature(method).parameters)
    return cast(Decoder[Rest], method)


_HEADING = "\n\nParameters\n----------\n"

_PARAMETERS = """\
y : array_like
    (samples, channels), or trials of that, in any container that `psidx.fit` takes. NaN or a mask means
    not measured.
steps : int
    How many samples ahead to predict.
x0 : array_like, optional
    The state before each trial, (nx,) or (trials, nx). By default zero, or estimated from y if the
    model has a `P0`.
u : array_like, optional
    The known inputs, if and only if the model has them.
P0 : array_like, optional
    The covariance of each trial's first state, (nx, nx), whose mean is zero. By default the identity.
return_std : bool
    Give the pair (estimates, std), where std is the standard deviation of each estimate's error. ``out``
    may then be a tuple of two, one for each.
out : array_like, optional
    A float array, HDF5 dataset or the like (a list of them for trials) to write into and return.
threads : int, optional
    By default, all the cores allowed to the process; or, where y is a Dask array, one for each task.
progress : bool or callable, optional
    By default, long work shows a bar on a terminal or in a notebook. A callable is given
    (stage, done, total).
"""

_RETURNS = """

Returns
-------
estimates : array_like
    A row of float64 for each sample of y, in the same kind of container.
"""


def complete(docstring: str, parameters: Iterable[str]) -> str:
    """The docstring with an entry for each parameter. Its own entries come before the shared ones."""
    text, _, own = inspect.cleandoc(docstring).partition(_HEADING)
    entries = _entries(_PARAMETERS) | _entries(own)
    return text + _HEADING + "\n".join(entries[name] for name in parameters if name != "self") + _RETURNS


def _entries(section: str) -> dict[str, str]:
    """By name. An entry starts at a line that is not indented."""
    return {entry.partition(" ")[0]: entry for entry in re.split(r"\n(?=\w)", section.strip())}
