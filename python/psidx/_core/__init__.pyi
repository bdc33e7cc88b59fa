import enum
from collections.abc import Callable
from os import PathLike
from typing import Any

from numpy.typing import NDArray

from psidx._arrays import Array

Source = NDArray[Any] | tuple[int, int, Callable[[int, int], NDArray[Any]]]
Destination = Array | Callable[[int, Array], None]

def instruction_set() -> str: ...
def instruction_sets() -> list[str]: ...

class Backward(enum.Enum):
    residual = 0
    signal = 1
    none = 2

class Factorization(enum.Enum):
    automatic = 0
    cholesky = 1
    qr = 2

class Decoder(enum.Enum):
    predict = 0
    filter = 1
    smooth = 2
    forward_backward = 3
    states = 4
    predict_y = 5

class Signal:
    def __init__(self, trials: list[Source], names: list[str], /) -> None: ...

class Execution:
    def __init__(
        self, threads: int, chunk_rows: int, progress: Callable[[str, int, int], None] | None, /
    ) -> None: ...

class FitOptions:
    nx: int
    n1: int | None
    horizon: int
    z_horizon: int | None
    filter_horizon: int
    ridge: float
    standardize: bool
    backward: Backward
    factorization: Factorization
    remove_y_mean: bool
    remove_z_mean: bool
    remove_u_mean: bool
    cz_from_windows: bool
    execution: Execution

class SelectOptions:
    nx: list[int]
    n1: list[int | None]
    horizon: list[int]
    ridge: list[float]
    folds: int
    decoder: Decoder
    one_standard_error: bool
    fit: FitOptions

class Model:
    @staticmethod
    def from_parameters(
        matrices: dict[str, Array], y_mean: Array | None, z_mean: Array | None, u_mean: Array | None, /
    ) -> Model: ...
    @staticmethod
    def load(path: str | PathLike[str], /) -> Model: ...
    @staticmethod
    def from_bytes(data: bytes, /) -> Model: ...
    def save(self, path: str | PathLike[str], /) -> None: ...
    def to_bytes(self) -> bytes: ...
    def with_notes(self, notes: str, /) -> Model: ...
    def notes(self) -> str: ...
    def sizes(self) -> tuple[int, int, int, int]: ...
    def means(self) -> tuple[Array, Array, Array]: ...
    def names(self) -> tuple[list[str], list[str], list[str]]: ...
    def forward(self) -> dict[str, Array]: ...
    def backward(self) -> dict[str, Array] | None: ...
    def report(self) -> dict[str, Any]: ...
    def Kf(self) -> Array: ...

class Stream:
    def __init__(self, model: Model, /) -> None: ...
    @staticmethod
    def load(path: str | PathLike[str], /) -> Stream: ...
    @staticmethod
    def from_bytes(data: bytes, /) -> Stream: ...
    def save(self, path: str | PathLike[str], /) -> None: ...
    def to_bytes(self) -> bytes: ...
    def step(self, y: Array, u: Array | None, u_next: Array | None, /) -> tuple[Array, Array]: ...
    def state(self) -> Array: ...
    def samples(self) -> int: ...
    def model(self) -> Model: ...
    def reset(self, x0: Array | None, /) -> None: ...

class Summary:
    def add(self, other: Summary, /) -> None: ...

class ScoreSums:
    def add(self, other: ScoreSums, /) -> None: ...
    def r2(self) -> list[float]: ...

def score(z: Signal, estimate: Signal, stretches: list[tuple[int, int, int]], /) -> ScoreSums: ...

class Pass:
    def stage(self) -> str: ...
    def ready(self) -> bool: ...
    def chunks(self) -> int: ...
    def window(self) -> int: ...
    def outputs(self) -> int: ...
    def extent(self, first: int, last: int, /) -> list[list[int]]: ...
    def absorbed(self, survey: Summary, /) -> Pass: ...
    def run(
        self,
        y: Signal,
        z: Signal,
        u: Signal,
        first: int,
        last: int,
        execution: Execution,
        out: list[Destination],
        /,
    ) -> Summary: ...
    def decode(self, y: Signal, u: Signal, execution: Execution, out: list[Destination], /) -> None: ...

def plan_decode(
    model: Model,
    decoder: Decoder,
    y: Signal,
    u: Signal,
    steps: int,
    x0: Array | None,
    execution: Execution,
    /,
) -> Pass: ...
def fit(
    y: Signal, z: Signal, u: Signal, options: FitOptions, scheduler: Callable[[Pass], Summary] | None, /
) -> Model: ...
def select(
    y: Signal, z: Signal, u: Signal, options: SelectOptions, /
) -> tuple[
    dict[str, Any], Model, list[tuple[dict[str, Any], list[float]]], list[tuple[dict[str, Any], str]]
]: ...
def r2(z: Signal, estimate: Signal, /) -> list[float]: ...
