"""Buffers that start on a cache line, so that no vector straddles two.

`empty` and `zeros` are for kernels. NumPy's own take Numba a tenth of a second to compile for each type.
"""

from __future__ import annotations

import contextlib
import mmap
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.typing.npydecl import parse_dtype
from numba.extending import intrinsic
from numpy import ndarray

_CACHE_LINE, _HUGE_PAGE = 64, 2 << 20


def _allocator(cleared: bool) -> Any:
    @intrinsic
    def allocate(_: Any, shape: Any, dtype: Any) -> Any:
        sides = tuple(shape) if isinstance(shape, types.BaseTuple) else (shape,)
        kind = types.Array(parse_dtype(dtype), len(sides), "C")

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            given = cgutils.unpack_tuple(builder, values[0]) if isinstance(shape, types.BaseTuple) else values[:1]
            counts = [context.cast(builder, value, side, types.intp) for value, side in zip(given, sides)]
            strides = [context.get_constant(types.intp, context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
            for count in counts[::-1]:
                with cgutils.if_unlikely(builder, builder.icmp_signed("<", count, count.type(0))):
                    context.call_conv.return_user_exc(builder, ValueError, ("an array of negative size",))
                strides.insert(0, builder.mul(strides[0], count))
            owner = context.nrt.meminfo_alloc_aligned(builder, strides[0], _CACHE_LINE)
            data = context.nrt.meminfo_data(builder, owner)
            if cleared:
                cgutils.memset(builder, data, strides[0], 0)
            array = context.make_array(kind)(context, builder)
            layout = {"shape": counts, "strides": strides[1:], "itemsize": strides[-1]}
            context.populate_array(array, data=builder.bitcast(data, array.data.type), meminfo=owner, **layout)
            return array._getvalue()

        return kind(shape, dtype), emit

    return allocate


empty, zeros = _allocator(cleared=False), _allocator(cleared=True)


def aligned_bytes(count: int) -> ndarray:
    """Return `count` zero bytes, for use outside kernels. Large buffers ask for huge pages, which spare TLB misses."""
    if count < _HUGE_PAGE // 8 or not hasattr(mmap, "MADV_HUGEPAGE"):
        memory, alignment = np.zeros(count + _CACHE_LINE, np.uint8), _CACHE_LINE
    else:
        mapping, alignment = mmap.mmap(-1, count + 2 * _HUGE_PAGE, flags=mmap.MAP_PRIVATE), _HUGE_PAGE
        with contextlib.suppress(OSError):  # A kernel without them.
            mapping.madvise(mmap.MADV_HUGEPAGE)
        memory = np.frombuffer(mapping, np.uint8)
    skip = -memory.ctypes.data % alignment
    return memory[skip : skip + count]
