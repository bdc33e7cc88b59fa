"""What makes a method a decoder: its return type follows its input, and its docstring is completed."""

import inspect
from collections.abc import Callable
from typing import Any, Concatenate, Literal, ParamSpec, Protocol, TypeVar, cast, overload

from numpy.typing import NDArray

from psidx._decoder_docs import complete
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
