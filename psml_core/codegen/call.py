"""Compile our own loops with numba, and let them call generated kernels by address."""

import time
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from llvmlite import ir
from numba import njit, typeof, types
from numba.core import cgutils
from numba.extending import intrinsic

from psml_core.codegen.jit import compile_clock
from psml_core.codegen.loop_cache import LoopCache
from psml_core.codegen.routine import LANES

Function = TypeVar("Function", bound=Callable[..., Any])

_ENTRY_POINTS: dict[object, Any] = {}


def compiled(function: Function) -> Function:
    """Compile a loop that allocates nothing, and so needs no reference counting."""
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
    dispatcher: Any = njit(function, **options)
    dispatcher._cache = LoopCache(function)
    return cast(Function, dispatcher)


def bound(function: Function, *example: object) -> Function:
    """`function` for arguments typed like `example`, without numba's dispatch on every call."""
    key = function, _fingerprint(example)
    if key not in _ENTRY_POINTS:
        started = time.perf_counter()
        _ENTRY_POINTS[key] = cast(Any, function).compile(tuple(map(typeof, example)))
        compile_clock.seconds += time.perf_counter() - started
    return cast(Function, _ENTRY_POINTS[key])


def _fingerprint(value: object) -> object:
    """What decides a value's numba type; numba's own `typeof` takes as long as a small fit."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.c_contiguous, value.flags.writeable
    if isinstance(value, tuple):
        return type(value), *map(_fingerprint, value)
    return type(value)


def _call_kernel(_context: Any, address: Any, packs: Any, steps: Any, buffers: Any) -> Any:
    """call_kernel(address, packs, steps, buffers), with the addresses of the routine's buffers."""

    def generate(_target: Any, builder: Any, _signature: Any, args: Any) -> None:
        word, pointer = ir.IntType(64), ir.DoubleType().as_pointer()
        given = [
            builder.inttoptr(builder.extract_value(args[3], i), pointer)
            for i in range(len(buffers))
        ]

        def call(address: Any, *values: Any) -> None:
            kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
            builder.call(builder.inttoptr(address, kind.as_pointer()), values)

        with builder.if_else(builder.trunc(args[0], ir.IntType(1))) as (is_tape, is_compiled):
            with is_tape:  # Its registers begin with the address of the interpreter.
                registers = builder.inttoptr(builder.sub(args[0], word(1)), word.as_pointer())
                table = cgutils.alloca_once_value(builder, cgutils.pack_array(builder, given))
                call(builder.load(registers), registers, args[1], args[2], table)
            with is_compiled:
                call(args[0], args[1], args[2], *given)

    return types.void(types.int64, types.int64, types.int64, buffers), generate


def _row_address(_context: Any, array: Any, _row: Any) -> Any:
    """row_address(array, i) is the address of array[i], without the cost of making a view."""

    def generate(target: Any, builder: Any, _signature: Any, args: Any) -> Any:
        fields = target.make_array(array)(target, builder, args[0])
        offset = builder.mul(args[1], builder.extract_value(fields.strides, 0))
        return builder.add(builder.ptrtoint(fields.data, ir.IntType(64)), offset)

    return types.int64(array, types.int64), generate


def _weigh_windows(
    _context: Any, _out: Any, _weights: Any, _values: Any, _starts: Any, _count: Any
) -> Any:
    """Over a pack's lanes, out = Σ weights[m] values[starts[m]:]. All but `count` are addresses."""

    def generate(_target: Any, builder: Any, _signature: Any, args: Any) -> None:
        number, vector = ir.DoubleType(), ir.VectorType(ir.DoubleType(), LANES)
        out, weights, values, starts = (
            builder.inttoptr(address, kind.as_pointer())
            for address, kind in zip(args, (vector, vector, number, ir.IntType(64)), strict=False)
        )
        total = cgutils.alloca_once_value(builder, vector(None))
        with cgutils.for_range(builder, args[4]) as loop:
            first = builder.gep(values, [builder.load(builder.gep(starts, [loop.index]))])
            window = builder.load(builder.bitcast(first, vector.as_pointer()), align=8)
            term = builder.fmul(builder.load(builder.gep(weights, [loop.index]), align=8), window)
            builder.store(builder.fadd(builder.load(total), term), total)
        builder.store(builder.load(total), out, align=8)

    return types.void(*[types.int64] * 5), generate


def _subtract_product(_context: Any, _out: Any, _a: Any, _b: Any) -> Any:
    """Over a pack's lanes, out -= a b. All three are addresses."""

    def generate(_target: Any, builder: Any, _signature: Any, args: Any) -> None:
        vector = ir.VectorType(ir.DoubleType(), LANES)
        places = [builder.inttoptr(address, vector.as_pointer()) for address in args]
        out, a, b = (builder.load(place, align=8) for place in places)
        builder.store(builder.fsub(out, builder.fmul(a, b)), places[0], align=8)

    return types.void(*[types.int64] * 3), generate


def _add_multiple(_context: Any, _out: Any, _a: Any, _weight: Any, _b: Any, _rows: Any) -> Any:
    """out = a + weight b, for so many rows of a pack's lanes at these three addresses."""

    def generate(_target: Any, builder: Any, _signature: Any, args: Any) -> None:
        vector = ir.VectorType(ir.DoubleType(), LANES)
        weight = vector(None)
        for lane in range(LANES):
            weight = builder.insert_element(weight, args[2], ir.IntType(32)(lane))
        with cgutils.for_range(builder, args[4]) as loop:
            out, a, b = (
                builder.gep(builder.inttoptr(args[i], vector.as_pointer()), [loop.index])
                for i in (0, 1, 3)
            )
            term = builder.fmul(weight, builder.load(b, align=8))
            builder.store(builder.fadd(builder.load(a, align=8), term), out, align=8)

    address = types.int64
    return types.void(address, address, types.float64, address, types.int64), generate


add_multiple = intrinsic(_add_multiple)
subtract_product = intrinsic(_subtract_product)
weigh_windows = intrinsic(_weigh_windows)
call_kernel = intrinsic(_call_kernel)
row_address = intrinsic(_row_address)
