"""Dot products of bytes, sixteen at a time.

Numba widens every integer to 64 bits before it multiplies, which leaves most of a vector unit
idle. So this one loop is written in LLVM's portable vector form, which any processor can run.
"""

from functools import reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 16
# So many vectors go to sums of their own, since an addition must wait for the one before it.
CHAINS = 3
_INT = ir.IntType(32)
_SHORTS, _SUMS = ir.VectorType(ir.IntType(16), LANES), ir.VectorType(_INT, LANES // 2)


def _load(builder: Any, pointer: Any, offset: Any, bits: int) -> Any:
    vector = ir.VectorType(ir.IntType(bits), LANES)
    place = builder.bitcast(builder.gep(pointer, [offset]), vector.as_pointer())
    return builder.load(place, align=1)


def _pick(builder: Any, vector: Any, lanes: range) -> Any:
    mask = ir.Constant(ir.VectorType(_INT, len(lanes)), list(lanes))
    return builder.shuffle_vector(vector, vector, mask)


def _paired_products(builder: Any, left: Any, right: Any) -> Any:
    """Each even lane's product plus the next one's, which is one instruction on x86."""
    wide = ir.VectorType(_INT, LANES)
    products = builder.mul(builder.sext(left, wide), builder.sext(right, wide))
    return builder.add(*(_pick(builder, products, range(odd, LANES, 2)) for odd in (0, 1)))


def _total(builder: Any, vector: Any) -> Any:
    while half := vector.type.count // 2:
        parts = range(half), range(half, 2 * half)
        vector = builder.add(*(_pick(builder, vector, lanes) for lanes in parts))
    return builder.extract_element(vector, _INT(0))


def _generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    _, start, stride, _, stored_start, length = arguments
    live, stored = (
        context.make_array(signature.args[at])(context, builder, arguments[at]).data
        for at in (0, 3)
    )
    sums = [
        [cgutils.alloca_once_value(builder, _SUMS(None)) for _ in range(3)] for _ in range(CHAINS)
    ]
    step = length.type(CHAINS * LANES)
    with cgutils.for_range_slice(builder, length.type(0), length, step) as (first, _):
        for chain, own_sums in enumerate(sums):
            at = builder.add(first, length.type(chain * LANES))
            own = builder.sext(_load(builder, stored, builder.add(stored_start, at), 8), _SHORTS)
            place = builder.add(start, at)
            for total in own_sums:
                products = _paired_products(builder, own, _load(builder, live, place, 16))
                builder.store(builder.add(builder.load(total), products), total)
                place = builder.add(place, stride)
    totals = [
        _total(builder, reduce(builder.add, map(builder.load, each)))
        for each in zip(*sums, strict=True)
    ]
    return context.make_tuple(builder, signature.return_type, totals)


def _three_dots(
    _context: Any, live: Any, start: Any, stride: Any, stored: Any, stored_start: Any, length: Any
) -> Any:
    """Of `length` values of `stored` (int8) with three stretches of `live` (int16), `stride` apart.

    For compiled code only. Starts count through the whole of a contiguous array, no bounds are
    checked, and `length` is a multiple of CHAINS · LANES.
    """
    if (live.dtype, stored.dtype, live.layout + stored.layout) != (types.int16, types.int8, "CC"):
        return None
    index = types.intp
    return types.UniTuple(types.int32, 3)(live, index, index, stored, index, index), _generate


three_dots: Any = intrinsic(_three_dots)
