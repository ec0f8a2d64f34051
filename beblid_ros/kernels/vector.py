"""A small vocabulary of vector operations, with the LLVM plumbing behind it.

A `Vector` has a fixed number of lanes, whatever the CPU. LLVM maps it to one AVX-512
register, two AVX2 registers or four NEON registers. Operators work lane by lane and wrap
around; a scalar on the right is repeated in every lane; a comparison gives a mask.

Memory is addressed by a flat index in the array's own elements, and is checked only under
NUMBA_BOUNDSCHECK=1, which the tests use.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from beblid_ros.kernels.jit import has_feature

_I32 = ir.IntType(32)
# For annotations: a value of any Vector type.
Lanes = Any


class Vector(types.Type):
    def __init__(self, lane: Any, count: int) -> None:
        self.lane, self.count = lane, count
        super().__init__(f"{lane}x{count}")

    @property
    def bitwidth(self) -> int:
        return self.count * self.lane_bits

    @property
    def lane_bits(self) -> int:
        return getattr(self.lane, "bitwidth", 1)

    @property
    def signed(self) -> bool:
        return getattr(self.lane, "signed", False)

    @property
    def llvm(self) -> Any:
        floats = self.lane == types.float32
        return ir.VectorType(ir.FloatType() if floats else ir.IntType(self.lane_bits), self.count)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, vector.llvm)


U8x8, U8x16, U8x32, U8x64 = (Vector(types.uint8, count) for count in (8, 16, 32, 64))
I8x32 = Vector(types.int8, 32)
I16x8, I16x16, I16x32 = (Vector(types.int16, count) for count in (8, 16, 32))
U16x16, U16x32, U16x64 = (Vector(types.uint16, count) for count in (16, 32, 64))
I32x8, I32x16, I32x32 = (Vector(types.int32, count) for count in (8, 16, 32))
U32x8, U32x16, U32x32 = (Vector(types.uint32, count) for count in (8, 16, 32))
U64x4 = Vector(types.uint64, 4)
F32x8, F32x16, F32x32 = (Vector(types.float32, count) for count in (8, 16, 32))


def _call(builder: Any, name: str, *arguments: Any, returns: Any = None) -> Any:
    vector = arguments[0].type
    lane = "f32" if isinstance(vector.element, ir.FloatType) else str(vector.element)
    signature = ir.FunctionType(returns or vector, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{vector.count}{lane}")
    return builder.call(function, arguments)


def _shuffle(builder: Any, first: Any, second: Any, lanes: Sequence[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_I32, len(lanes)), list(lanes)))


def _joined(builder: Any, pieces: list[Any]) -> Any:
    while len(pieces) > 1:
        pieces = [_shuffle(builder, a, b, range(2 * a.type.count)) for a, b in zip(pieces[::2], pieces[1::2])]
    return pieces[0]


def _opaque(builder: Any, register: Any) -> Any:
    """Hide from LLVM where a NEON register's value came from, by empty assembly."""
    return builder.asm(ir.FunctionType(register.type, [register.type]), "", "=w,0", [register], False)


def _neon(builder: Any, name: str, left: list[Any], right: list[Any]) -> Any:
    """Apply an instruction that LLVM does not find by itself to pairs of registers, and join the results."""
    kind = left[0].type
    name = f"llvm.aarch64.neon.{name}.v{kind.count}{kind.element}"
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind] * 2), name)
    return _joined(builder, [builder.call(function, pair) for pair in zip(left, right)])


def _split(builder: Any, vector: Any, count: int) -> list[Any]:
    return [_shuffle(builder, vector, vector, range(at, at + count)) for at in range(0, vector.type.count, count)]


def _widen(context: Any, builder: Any, value: Any, given: Any, vector: Vector) -> Any:
    """Pass a vector through, and repeat a scalar."""
    if isinstance(given, Vector):
        return value
    scalar = context.cast(builder, value, given, vector.lane)
    first = builder.insert_element(ir.Constant(vector.llvm, None), scalar, _I32(0))
    return _shuffle(builder, first, first, [0] * vector.count)


def _address(context: Any, builder: Any, kind: Any, given: Any, values: Any) -> Any:
    """Point at a `kind` in values[0], a contiguous array, at the index values[1]."""
    array = context.make_array(given[0])(context, builder, values[0])
    index = context.cast(builder, values[1], given[1], types.intp)
    if context.enable_boundscheck:
        last = builder.add(index, index.type(max(kind.bitwidth // given[0].dtype.bitwidth - 1, 0)))
        for end in (index, last):
            cgutils.do_boundscheck(context, builder, end, array.nitems)
    return builder.bitcast(builder.gep(array.data, [index]), context.get_value_type(kind).as_pointer())


@intrinsic
def load(_: Any, kind: Any, array: Any, index: Any) -> Any:
    """Read a vector or scalar type from any address."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _address(context, builder, signature.return_type, signature.args[1:], values[1:])
        return builder.load(pointer, align=1)

    return kind.instance_type(kind, array, index), emit


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write a vector to any address, or a scalar as one of the array's elements."""
    kind = value if isinstance(value, Vector) else array.dtype

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer = _address(context, builder, kind, signature.args, values)
        builder.store(context.cast(builder, values[2], value, kind), pointer, align=1)

    return types.void(array, index, value), emit


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for a cache line ahead of its use. Any index is safe."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        data = context.make_array(array)(context, builder, values[0]).data
        pointer = builder.bitcast(
            builder.gep(data, [context.cast(builder, values[1], index, types.intp)]), cgutils.voidptr_t
        )
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] + [_I32] * 3)
        builder.call(
            cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0i8"),
            [pointer, _I32(0), _I32(3), _I32(1)],
        )

    return types.void(array, index), emit


@intrinsic
def gather(_: Any, array: Any, indices: Any, at: Any) -> Any:
    """Read 32 bits at each of the 32 uint32 indices that start at indices[at].

    Plain loads into the lanes, with two indices fetched at once: NEON has no gather
    instruction, and Zen 4's is slower than this.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = ir.Constant(U32x32.llvm, None)
        first = context.cast(builder, values[2], at, types.intp)
        for lane in range(0, U32x32.count, 2):
            place = values[1], builder.add(first, first.type(lane * 32 // indices.dtype.bitwidth))
            both = builder.load(_address(context, builder, types.uint64, (indices, types.intp), place), align=1)
            for half, index in enumerate(
                (builder.and_(both, both.type(0xFFFFFFFF)), builder.lshr(both, both.type(32)))
            ):
                word = builder.load(
                    _address(context, builder, types.uint32, (array, types.intp), (values[0], index)), align=1
                )
                result = builder.insert_element(result, word, _I32(lane + half))
        if not has_feature("neon"):
            return result
        # LLVM would otherwise move the lanes one by one after each shuffle.
        return _joined(builder, [_opaque(builder, piece) for piece in _split(builder, result, 4)])

    return U32x32(array, indices, at), emit


@intrinsic
def splat(_: Any, kind: Any, scalar: Any) -> Any:
    """Repeat a scalar in every lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _widen(context, builder, values[1], scalar, signature.return_type)

    return kind.instance_type(kind, scalar), emit


@intrinsic
def convert(_: Any, kind: Any, vector: Any) -> Any:
    """Change the lanes' type, as a C cast does. Floats convert to and from signed integers, and a mask to -1 and 0."""
    target = kind.instance_type

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if types.float32 in (target.lane, vector.lane):
            change = builder.sitofp if target.lane == types.float32 else builder.fptosi
        elif target.lane_bits > vector.lane_bits:
            change = builder.sext if vector.signed or vector.lane == types.boolean else builder.zext
        else:
            change = builder.trunc
        return change(values[1], target.llvm)

    return target(kind, vector), emit


@intrinsic
def reinterpret(_: Any, kind: Any, vector: Any) -> Any:
    """See the same bits as other lanes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[1], signature.return_type.llvm)

    return kind.instance_type(kind, vector), emit


@intrinsic
def select(_: Any, mask: Any, where_set: Any, elsewhere: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(values[0], values[1], _widen(context, builder, values[2], elsewhere, where_set))

    return where_set(mask, where_set, elsewhere), emit


@intrinsic
def join(_: Any, vectors: Any) -> Any:
    """Put a tuple of 2, 4 or 8 vectors end to end."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _joined(builder, cgutils.unpack_tuple(builder, values[0]))

    return Vector(vectors.dtype.lane, vectors.dtype.count * vectors.count)(vectors), emit


def shuffler(lanes: Sequence[int]) -> Any:
    """Return an operation that builds a vector from the given lanes of another."""

    @intrinsic
    def shuffle(_: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return _shuffle(builder, values[0], values[0], lanes)

        return Vector(vector.lane, len(lanes))(vector), emit

    return shuffle


@intrinsic
def mask_bits(_: Any, mask: Any) -> Any:
    """Pack a mask into an integer, lane 0 lowest."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.zext(builder.bitcast(values[0], ir.IntType(mask.count)), ir.IntType(64))

    return types.int64(mask), emit


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    """Return the position of an integer's lowest set bit."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], ir.IntType(1)(0))

    return bits(bits), emit


@intrinsic
def bit_count(_: Any, bits: Any) -> Any:
    """Count the set bits of an integer, or of each lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _call(builder, "ctpop", values[0]) if isinstance(bits, Vector) else builder.ctpop(values[0])

    return bits(bits), emit


@intrinsic
def square_root(_: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _call(builder, "sqrt", values[0])

    return vector(vector), emit


@intrinsic
def carry(_: Any, before: Any, between: Any, after: Any) -> Any:
    """Return the carry of adding two bits to a parity, given the parity before, between and after."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b, c = values
        if has_feature("avx512f"):
            # One instruction, which LLVM does not find by itself. The constant is the truth table.
            kind = ir.FunctionType(a.type, [a.type] * 3 + [_I32])
            ternary = cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.avx512.pternlog.d.512")
            return builder.call(ternary, [a, b, c, _I32(((0xF0 ^ 0xAA) | 0xCC) ^ 0xAA)])
        return builder.xor(builder.or_(builder.xor(a, c), b), c)

    return U32x16(U32x16, U32x16, U32x16), emit


@intrinsic
def multiply_high(_: Any, left: Any, right: Any) -> Any:
    """Return the upper 16 bits of the products of signed 16-bit lanes. Those of `left` must be even."""
    wide = Vector(types.int32, left.count).llvm
    # Inside a loop, LLVM widens the constant side beforehand and then misses these instructions.
    feature, name = ("avx512bw", "avx512.pmulh.w.512") if left.count == 32 else ("avx2", "avx2.pmulh.w")

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if has_feature(feature):
            kind = ir.FunctionType(left.llvm, [left.llvm] * 2)
            return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.{name}"), values)
        if has_feature("avx2"):
            kind = ir.FunctionType(I16x16.llvm, [I16x16.llvm] * 2)
            function = cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.avx2.pmulh.w")
            return _joined(
                builder,
                [
                    builder.call(function, [_shuffle(builder, v, v, range(at, at + 16)) for v in values])
                    for at in (0, 16)
                ],
            )
        if has_feature("neon"):
            # Its instruction doubles the product.
            halved = builder.ashr(values[0], ir.Constant(left.llvm, [1] * left.count))
            return _neon(builder, "sqdmulh", _split(builder, halved, 8), _split(builder, values[1], 8))
        product = builder.mul(*(builder.sext(value, wide) for value in values))
        return builder.trunc(builder.ashr(product, ir.Constant(wide, [16] * left.count)), left.llvm)

    return left(left, left), emit


def _paired_products(builder: Any, left: Any, right: Any) -> Any:
    count = left.type.count
    if has_feature("avx512bw" if count == 32 else "avx2"):
        kind = ir.FunctionType(ir.VectorType(_I32, count // 2), [left.type] * 2)
        name = "llvm.x86.avx512.pmaddw.d.512" if count == 32 else "llvm.x86.avx2.pmadd.wd"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [left, right])
    products = builder.mul(*(builder.sext(value, ir.VectorType(_I32, count)) for value in (left, right)))
    if has_feature("neon"):
        quarters = _split(builder, products, 4)
        return _neon(builder, "addp", quarters[::2], quarters[1::2])
    return builder.add(*(_shuffle(builder, products, products, range(at, count, 2)) for at in (0, 1)))


@intrinsic
def multiply_pairs(_: Any, left: Any, right: Any) -> Any:
    """Multiply signed 16-bit lanes, and add each two neighbouring products."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _paired_products(builder, *values)

    return Vector(types.int32, left.count // 2)(left, left), emit


@intrinsic
def add_products(_: Any, sums: Any, left: Any, right: Any) -> Any:
    """Add the products of signed 16-bit lanes to 32-bit sums. Which lane gets which differs between CPUs."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if not has_feature("neon"):
            return builder.add(values[0], _paired_products(builder, *values[1:]))
        # NEON multiplies and adds half a register in one instruction, and would need a third to add neighbours.
        pieces = _split(builder, values[0], 4)
        for at in range(0, left.count, 4):
            a, b = (builder.sext(_shuffle(builder, v, v, range(at, at + 4)), pieces[0].type) for v in values[1:])
            pieces[at // 8] = _opaque(builder, builder.add(pieces[at // 8], builder.mul(a, b)))
        return _joined(builder, pieces)

    return sums(sums, left, left), emit


@intrinsic
def blend_bytes(_: Any, pairs: Any, weights: Any) -> Any:
    """In each 16-bit lane, weigh the two bytes by the two of `weights`, which sum to 64 at most, and add."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        for feature, name, lanes in (("avx512bw", "avx512.pmaddubs.w.512", 32), ("avx2", "avx2.pmadd.ub.sw", 16)):
            if has_feature(feature) and lanes <= pairs.count:
                source = Vector(types.uint8, 2 * lanes).llvm
                kind = ir.FunctionType(Vector(types.uint16, lanes).llvm, [source] * 2)
                function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.{name}")
                parts = [
                    builder.call(
                        function,
                        [builder.bitcast(_shuffle(builder, v, v, range(at, at + lanes)), source) for v in values],
                    )
                    for at in range(0, pairs.count, lanes)
                ]
                return _joined(builder, parts)
        low, high = (ir.Constant(pairs.llvm, [value] * pairs.count) for value in (255, 8))
        lows, highs = [builder.and_(v, low) for v in values], [builder.lshr(v, high) for v in values]
        return builder.add(builder.mul(*lows), builder.mul(*highs))

    return pairs(pairs, pairs), emit


@intrinsic
def totals(_: Any, vectors: Any) -> Any:
    """Sum each of a tuple of eight I32x8 into one lane, which costs a third of summing them one by one."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        # All but the last round stay within 128 bits, where AVX2 and NEON shuffle fast.
        within, across = ((0, 2, 8, 10, 4, 6, 12, 14), 1), ((0, 1, 2, 3, 8, 9, 10, 11), 4)
        pieces = cgutils.unpack_tuple(builder, values[0])
        for lanes, apart in (within, within, across):
            pieces = [
                builder.add(_shuffle(builder, a, b, lanes), _shuffle(builder, a, b, [lane + apart for lane in lanes]))
                for a, b in zip(pieces[::2], pieces[1::2])
            ]
        return pieces[0]

    return I32x8(types.UniTuple(I32x8, 8)), emit


@intrinsic
def float_total(_: Any, vector: Any) -> Any:
    """Sum the lanes by halves, which is the same order on every CPU."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (rest,) = values
        while (half := rest.type.count // 2) >= 1:
            rest = builder.fadd(*(_shuffle(builder, rest, rest, range(at, at + half)) for at in (0, half)))
        return builder.fpext(builder.extract_element(rest, _I32(0)), ir.DoubleType())

    return types.float64(vector), emit


def counts_wide_lanes() -> bool:
    """Say whether the CPU counts bits in 32-bit lanes. AVX2 and NEON count them by the byte."""
    return has_feature("avx512vpopcntdq")


def _reduction(name: Callable[[Vector], str]) -> Any:
    @intrinsic
    def reduce(_: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return _call(builder, f"vector.reduce.{name(vector)}", values[0], returns=vector.llvm.element)

        return vector.lane(vector), emit

    return reduce


def _ordered(name: str) -> Callable[[Vector], str]:
    return lambda vector: ("s" if vector.signed else "u") + name


# Of integer lanes only.
total = _reduction(lambda vector: "add")
least = _reduction(_ordered("min"))
greatest = _reduction(_ordered("max"))


def _lanewise(function: Any, emit: Callable[[Any, Vector, Any, Any], Any], gives_mask: bool = False) -> None:
    """Teach Numba `function(vector, vector or scalar)`."""

    @type_callable(function)
    def infer(_: Any) -> Any:
        def typer(left: Any, right: Any) -> Any:
            if isinstance(left, Vector) and (right == left or isinstance(right, types.Number)):
                return Vector(types.boolean, left.count) if gives_mask else left
            return None

        return typer

    @lower_builtin(function, Vector, types.Any)
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector, right = signature.args
        return emit(builder, vector, values[0], _widen(context, builder, values[1], right, vector))


def _instruction(integer: str, real: str = "") -> Any:
    return lambda builder, vector, a, b: getattr(builder, real if vector.lane == types.float32 else integer)(a, b)


def _comparison(symbol: str) -> Any:
    def emit(builder: Any, vector: Vector, a: Any, b: Any) -> Any:
        if vector.lane == types.float32:
            return builder.fcmp_ordered(symbol, a, b)
        return (builder.icmp_signed if vector.signed else builder.icmp_unsigned)(symbol, a, b)

    return emit


def _shift_right(builder: Any, vector: Vector, a: Any, b: Any) -> Any:
    return builder.ashr(a, b) if vector.signed else builder.lshr(a, b)


for _name, _emit in {
    "add": _instruction("add", "fadd"),
    "sub": _instruction("sub", "fsub"),
    "mul": _instruction("mul", "fmul"),
    "truediv": _instruction("", "fdiv"),
    "and_": _instruction("and_"),
    "or_": _instruction("or_"),
    "xor": _instruction("xor"),
    "lshift": _instruction("shl"),
    "rshift": _shift_right,
}.items():
    _lanewise(getattr(operator, _name), _emit)
    _lanewise(getattr(operator, "i" + _name.rstrip("_")), _emit)
for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}.items():
    _lanewise(getattr(operator, _name), _comparison(_symbol), gives_mask=True)


def _integer_operation(name: str) -> Any:
    def operation(left: Any, right: Any) -> Any:
        raise NotImplementedError("vector operations exist only inside kernels")

    _lanewise(operation, lambda builder, vector, a, b: _call(builder, _ordered(name)(vector), a, b))
    return operation


minimum = _integer_operation("min")
maximum = _integer_operation("max")
subtract_saturating = _integer_operation("sub.sat")
