"""How a compiled loop calls SciPy's BLAS and LAPACK on parts of an array, and uses vector instructions.

Each piece is here because plain numba takes longer: 1.5 times as long for a factorisation by its own linear
algebra, 8 times for `block_product`, 3 times for `sparse_lanes`, and twice for `add_outer`.
"""

from typing import Any

import numba
from llvmlite import binding, ir
from numba.core import cgutils
from numba.extending import get_cython_function_address

# Each takes numba's own first argument, which its callers leave out and a type checker would miss.
intrinsic: Any = numba.extending.intrinsic

# The options of the routines: which triangle, which side, whether transposed, and a diagonal that is not 1.
LOWER, RIGHT, LEFT, PLAIN, TRANSPOSED, NON_UNIT = map(ord, "LRLNTN")
_ROUTINES = {"blas": ("sgemm", "dgemm", "dsymm", "dsyrk", "dtrmm"), "lapack": ("dpotrf", "dtrtri", "dlauum")}

# Calls go by name, since code that held an address could not be kept for another process.
for _library, _names in _ROUTINES.items():
    for _name in _names:
        _address = get_cython_function_address(f"scipy.linalg.cython_{_library}", _name)
        binding.add_symbol(f"projmcml_{_name}", _address)


@intrinsic(prefer_literal=True)
def blas(_: Any, name: Any, arguments: Any) -> Any:
    """``blas("gemm", (...))`` calls the routine that has the precision of the first array.

    Every argument goes by reference, and an array as its first element. A 64-bit whole number also reads as a
    narrower one, or as a character, on the little-endian machines that numba runs on.
    """
    real = next(kind.dtype for kind in arguments if isinstance(kind, numba.types.Array))
    symbol = f"projmcml_{'s' if real.bitwidth == 32 else 'd'}{name.literal_value}"

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointers = []
        for kind, value in zip(arguments, cgutils.unpack_tuple(builder, values[1]), strict=True):
            if isinstance(kind, numba.types.Array):
                pointer = context.make_array(kind)(context, builder, value).data
            else:
                wanted = real if isinstance(kind, numba.types.Float) else numba.types.int64
                pointer = cgutils.alloca_once_value(builder, context.cast(builder, value, kind, wanted))
            pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
        shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        builder.call(cgutils.get_or_insert_function(builder.module, shape, symbol), pointers)

    return numba.types.void(name, arguments), generate


# The side of `block_product`'s square, whose sums then fill half of a processor's vector registers.
LANES = 8


@intrinsic
def block_product(_: Any, matrix: Any, across: Any, along: Any, count: Any, sides: Any, out: Any) -> Any:
    """out[j, k] += Σᵢ matrix[j·across + i·along]·sides[i, k], for i below `count` and j and k below LANES.

    All three arrays are flat. BLAS copies a matrix before it multiplies by it, which for so few sides takes
    several times as long as the product does.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = ir.VectorType(context.get_data_type(matrix.dtype), LANES)
        entries, *pointers = (
            context.make_array(signature.args[at])(context, builder, values[at]).data for at in (0, 4, 5)
        )
        inputs, outputs = (builder.bitcast(each, vector.as_pointer()) for each in pointers)
        index = values[1].type
        targets = [builder.gep(outputs, [index(j)]) for j in range(LANES)]
        sums = [cgutils.alloca_once_value(builder, builder.load(each, align=4)) for each in targets]
        with cgutils.for_range(builder, values[3]) as each:
            side = builder.load(builder.gep(inputs, [each.index]), align=4)
            first = builder.gep(entries, [builder.mul(each.index, values[2])])
            for j, total in enumerate(sums):
                term = _scaled(
                    builder, builder.load(builder.gep(first, [builder.mul(index(j), values[1])])), side
                )
                builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
        for total, target in zip(sums, targets, strict=True):
            builder.store(builder.load(total), target, align=4)

    whole = numba.types.int64
    return numba.types.void(matrix, whole, whole, whole, sides, out), generate


@intrinsic
def sparse_lanes(
    _: Any, index: Any, values: Any, span: Any, by_column: Any, by_row: Any, place: Any, transposed: Any
) -> Any:
    """Multiply LANES sides by one sparse row, whose entries lie in this `span` of `index` and `values`.

    With (row, first side) as the `place`, it adds to by_row, (n, K), or if `transposed` to by_column, whose
    rows must be contiguous. The compiler does not vectorise a loop as short as this.
    """

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        vector, lane = ir.VectorType(context.get_data_type(values.dtype), LANES), ir.IntType(32)
        (start, stop), (row, side) = (cgutils.unpack_tuple(builder, given[at]) for at in (2, 5))

        def pointer(at: int, *indices: Any) -> Any:
            array = context.make_array(signature.args[at])(context, builder, given[at])
            return cgutils.get_item_pointer(context, builder, signature.args[at], array, indices)

        def value_and_column(entry: Any) -> tuple[Any, Any]:
            column = context.cast(builder, builder.load(pointer(0, entry)), index.dtype, numba.types.int64)
            return builder.load(pointer(1, entry)), builder.bitcast(
                pointer(3, column, side), vector.as_pointer()
            )

        cells = [pointer(4, row, builder.add(side, side.type(k))) for k in range(LANES)]
        held = vector(ir.Undefined)
        for k, cell in enumerate(cells):
            held = builder.insert_element(held, builder.load(cell), lane(k))
        with builder.if_else(given[6]) as (backwards, forwards):
            with backwards, cgutils.for_range(builder, stop, start) as each:
                value, column = value_and_column(each.index)
                _add_to(builder, column, _scaled(builder, value, held))
            with forwards:
                # Terms go to two sums in turn, so that no addition waits for the last.
                sums = [cgutils.alloca_once_value(builder, first) for first in (held, vector(None))]
                with cgutils.for_range(builder, stop, start) as each:
                    value, column = value_and_column(each.index)
                    _add_to(builder, sums[0], _scaled(builder, value, builder.load(column, align=4)))
                    for total, swapped in zip(sums, [*map(builder.load, sums)][::-1], strict=True):
                        builder.store(swapped, total)
                held = builder.fadd(*map(builder.load, sums))
                for k, cell in enumerate(cells):
                    builder.store(builder.extract_element(held, lane(k)), cell)

    pair = numba.types.UniTuple(numba.types.int64, 2)
    if by_column.layout != "C" or not values.dtype == by_column.dtype == by_row.dtype:
        return None
    return numba.types.void(index, values, pair, by_column, by_row, pair, numba.types.boolean), generate


@intrinsic
def add_outer(_: Any, total: Any, row: Any, first: Any, second: Any) -> Any:
    """Add the flattened outer product of two tuples to total[row], with `second` as one vector."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = ir.VectorType(context.get_data_type(total.dtype), len(second))
        array, lanes = context.make_array(total)(context, builder, values[0]), vector(ir.Undefined)
        for k, number in enumerate(cgutils.unpack_tuple(builder, values[3])):
            lanes = builder.insert_element(lanes, number, ir.IntType(32)(k))
        for i, number in enumerate(cgutils.unpack_tuple(builder, values[2])):
            place = [values[1], values[1].type(i * len(second))]
            start = cgutils.get_item_pointer(context, builder, total, array, place)
            _add_to(builder, builder.bitcast(start, vector.as_pointer()), _scaled(builder, number, lanes))

    if total.layout != "C" or not total.dtype == first.dtype == second.dtype:
        return None
    return numba.types.void(total, numba.types.int64, first, second), generate


def _add_to(builder: Any, target: Any, term: Any) -> None:
    builder.store(builder.fadd(builder.load(target, align=4), term, flags=["contract"]), target, align=4)


def _scaled(builder: Any, number: Any, lanes: Any) -> Any:
    first = builder.insert_element(lanes.type(ir.Undefined), number, ir.IntType(32)(0))
    every = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), lanes.type.count)(None))
    return builder.fmul(every, lanes, flags=["contract"])
