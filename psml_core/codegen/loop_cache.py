"""Keep numba's compiled loops in our cache, in place of its own.

numba's own notices a change only in the file that holds a function, and raises when a file is
damaged or cannot be written. It also numbers its files in an index, so two kinds of processor
that fill it at once can be handed each other's code.
"""

import hashlib
import pickle
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps
from numba.core.sigutils import normalize_signature

from psml_core.codegen.cache import LOOPS
from psml_core.version import __version__


class LoopCache(NullCache):  # type: ignore[misc]
    """The two methods that a numba dispatcher calls around compiling `function`."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__}.{function.__qualname__}"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        code = LOOPS.read(self._recipe(sig, target_context.codegen()))
        return code and CompileResult._rebuild(target_context, *pickle.loads(code))

    def save_overload(self, sig: Any, cres: Any) -> None:
        # Such code holds addresses in this process.
        if not cres.library.has_dynamic_globals:
            LOOPS.write(self._recipe(sig, cres.codegen), dumps(cres._reduce()))

    def _recipe(self, sig: Any, codegen: Any) -> str:
        arguments, _ = normalize_signature(sig)
        # The magic tuple is the system, the processor and its features.
        return repr((self._name, [str(x) for x in arguments], codegen.magic_tuple(), _software()))


@cache
def _software() -> tuple[str, ...]:
    """A digest of all of psml_core, since loops freeze its constants; and what compiles it."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    digest = hashlib.sha256(b"\0".join(path.read_bytes() for path in files)).hexdigest()
    versions = (package.__version__ for package in (numba, llvmlite, np))
    return digest, __version__, sys.version, *versions
