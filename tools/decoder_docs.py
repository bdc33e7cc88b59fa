"""A Griffe extension that completes the decoders' docstrings for the manual, as psidx does when imported."""

import runpy
from pathlib import Path
from typing import Any

import griffe

# The manual is built without the compiled core, so psidx cannot be imported.
complete = runpy.run_path(str(Path(__file__).parents[1] / "python/psidx/_model/decorator.py"))["complete"]


class DecoderDocs(griffe.Extension):
    def on_function_instance(self, *, func: griffe.Function, **_: Any) -> None:
        if func.docstring and any(
            d.callable_path == "psidx._model.decorator.decoder" for d in func.decorators
        ):
            func.docstring.value = complete(func.docstring.value, [p.name for p in func.parameters])
