"""Shares one kernel call among threads, without the GIL.

A stage of a frame is over in about the time that two Python threads need to wake each other. So a kernel that starts
with `if posted(share): return` can write its own call on a board, in parts. Helpers that watch the board from `serve`
and the caller then make that call, once for each part.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy import ndarray

from beblid_ros.kernels.jit import inline, kernel

# A row of the board, in int64. `_OPEN` has the first part that nobody has taken in its upper half, and the end of
# those in its lower. The call's arguments have their own cache lines, because the others are written all the time.
_OPEN, _UNFINISHED, FAILED, _FUNCTION, _ARGUMENTS, ROW_WORDS = 0, 1, 2, 8, 9, 160
_HALF = 32
_I32, _I64 = ir.IntType(32), ir.IntType(64)
_PART = ir.FunctionType(_I64, [_I64, _I64])


class Share(NamedTuple):
    """A shared kernel's first argument. `row` is the address at which to post the call, or 0 to do the `part`.

    With a row, `part` says when the caller joins in: `AT_ONCE`, or `LATER` by calling `finish`.
    """

    row: int
    part: int
    parts: int


WHOLE = Share(0, 0, 1)
AT_ONCE, LATER = 0, 1


@inline
def span(share: Share, count: int) -> tuple[int, int]:
    """Return the start and stop of this part of `count` items."""
    return count * share.part // share.parts, count * (share.part + 1) // share.parts


def _word(builder: Any, row: Any, column: int, kind: Any = _I64) -> Any:
    return builder.inttoptr(builder.add(row, _I64(8 * column)), kind.as_pointer())


def _borrowed(builder: Any, kind: Any, value: Any) -> Any:
    """Take the reference counts from a value's arrays. They end with the call that posts, so the caller holds on."""
    if isinstance(kind, types.Array):
        return builder.insert_value(value, value.type.elements[0](None), 0)
    for index, member in enumerate(kind if isinstance(kind, types.BaseTuple) else ()):
        value = builder.insert_value(value, _borrowed(builder, member, builder.extract_value(value, index)), index)
    return value


def _part_runner(context: Any, shared: Any, kinds: Any) -> Any:
    """Define a function of a row and a part that makes the row's call, and returns 1 if that raised."""
    function = ir.Function(shared.module, _PART, f"part.{shared.name}")
    function.linkage = "internal"
    builder, (row, part) = ir.IRBuilder(function.append_basic_block()), function.args
    stored = builder.load(_word(builder, row, _ARGUMENTS, context.get_value_type(kinds)), align=8)
    share, *others = cgutils.unpack_tuple(builder, stored)
    share = builder.insert_value(builder.insert_value(share, _I64(0), 0), part, 1)
    status, _ = context.call_conv.call_function(
        builder, shared, types.none, kinds.types, [share, *others], attrs=("noinline",)
    )
    builder.ret(builder.zext(status.is_error, _I64))
    return function


@intrinsic
def posted(_: Any, share: Any) -> Any:
    """Post the call of the kernel that this stands in, if `share` has a row. That kernel returns nothing."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kinds, (row, when, parts) = types.Tuple(context.fndesc.argtypes), cgutils.unpack_tuple(builder, values[0])
        assert kinds[0] == share and context.get_abi_sizeof(context.get_value_type(kinds)) <= 8 * (
            ROW_WORDS - _ARGUMENTS
        )
        posting = cgutils.is_not_null(builder, row)
        with builder.if_then(posting):
            arguments = context.call_conv.decode_arguments(builder, kinds.types, builder.function)
            stored = _borrowed(builder, kinds, context.make_tuple(builder, kinds, arguments))
            builder.store(stored, _word(builder, row, _ARGUMENTS, stored.type), align=8)
            runner = builder.ptrtoint(_part_runner(context, builder.function, kinds), _I64)
            for column, value in ((_FUNCTION, runner), (_UNFINISHED, parts), (FAILED, _I64(0))):
                builder.store(value, _word(builder, row, column))
            builder.atomic_rmw("xchg", _word(builder, row, _OPEN), parts, "release")
            with builder.if_then(builder.icmp_signed("==", when, _I64(AT_ONCE))):
                context.compile_internal(builder, _join, types.none(types.int64), [row])
        return posting

    return types.boolean(share), emit


@intrinsic
def _read(_: Any, row: Any, column: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load_atomic(builder.gep(_word(builder, values[0], 0), [values[1]]), "acquire", 8)

    return types.int64(types.int64, types.int64), emit


@intrinsic
def _try_part(_: Any, row: Any, open_before: Any, open_after: Any, part: Any) -> Any:
    """Do a part, unless another thread has changed the open ones first."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        row, before, after, part = values
        swapped = builder.cmpxchg(_word(builder, row, _OPEN), before, after, "acquire", "monotonic")
        with builder.if_then(builder.extract_value(swapped, 1)):
            runner = builder.inttoptr(builder.load(_word(builder, row, _FUNCTION)), _PART.as_pointer())
            builder.atomic_rmw("or", _word(builder, row, FAILED), builder.call(runner, [row, part]), "monotonic")
            builder.atomic_rmw("sub", _word(builder, row, _UNFINISHED), _I64(1), "release")

    return types.void(types.int64, types.int64, types.int64, types.int64), emit


@intrinsic
def _give_way(_: Any) -> Any:
    """Let any other thread that wants this core have it."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.call(cgutils.get_or_insert_function(builder.module, ir.FunctionType(_I32, []), "sched_yield"), [])

    return types.void(), emit


def _join(row: int) -> None:
    """Do a posted call's parts from the first on, and wait for those that helpers took."""
    while _read(row, _UNFINISHED):
        parts = _read(row, _OPEN)
        if parts >> _HALF < parts & (1 << _HALF) - 1:
            _try_part(row, parts, parts + (1 << _HALF), parts >> _HALF)
        else:
            _give_way()


finish = kernel(_join)


@kernel
def serve(board: ndarray, wanted: ndarray, helper: int, patience: int) -> None:
    """Do the parts of the calls on the board, its first rows first, while there are any and wanted[0] > `helper`.

    Helpers take the last parts, so that each core keeps to its own end of the image from stage to stage.
    """
    idle = 0
    while idle < patience and _read(np.int64(wanted.ctypes.data), 0) > helper:
        idle += 1
        for at in range(len(board)):
            row = np.int64(board.ctypes.data) + 8 * ROW_WORDS * at
            parts = _read(row, _OPEN)
            if parts >> _HALF < parts & (1 << _HALF) - 1:
                _try_part(row, parts, parts - 1, (parts - 1) & (1 << _HALF) - 1)
                idle = 0
                break
        if idle:
            _give_way()
