"""How loops load particles for a kernel, and store what it gives them. No index is checked.

Values lie in *rows*, one for each particle, or in *columns*, one for each component, which vector code reads and
writes without shuffling. Rows are a contiguous array, a buffer on the stack, or two arrays that count as one: that
of the owned particles and that of the ghosts. Rows that gather shares are padded, unless they are those two arrays.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ppmpy.runtime.jit.pair_values import SET, Particle, combined, member_of, neutral
from ppmpy.runtime.jit.small_arrays import count_of, from_parts, is_whole, parts_of, scalar_of
from ppmpy.runtime.jit.vectors import emit_prefetch

#: The pairs that a loop takes at once: few enough that its buffers stay in the first cache.
BATCH = 256
#: The most floats that any processor is given in one register.
MOST_LANES = 8
#: The rows of a buffer on the stack. The last register of a batch reaches past its end, and so does ``fetch``.
ROOM = BATCH + 3 * MOST_LANES
#: The rows that ``fetch`` takes at once.
FETCHED = 4

_INDEX = ir.IntType(32)


def lane_count(context: Any) -> int:
    """The floats that loops take in one register on this processor."""
    features = context.codegen().magic_tuple()[2].split(",")
    return MOST_LANES if "+avx512f" in features else 4 if "+avx2" in features else 2


def repeated(builder: Any, value: Any, count: int) -> Any:
    """A register with this value in each lane."""
    one = builder.insert_element(ir.VectorType(value.type, 1)(None), value, _INDEX(0))
    return builder.shuffle_vector(one, one, ir.VectorType(_INDEX, count)([0] * count))


def first_lanes(builder: Any, wanted: Any, count: int) -> Any:
    """A flag for each of ``count`` lanes, which is set in the first ``wanted``."""
    numbers = ir.VectorType(wanted.type, count)(list(range(count)))
    return builder.icmp_signed("<", numbers, repeated(builder, wanted, count))


def padded(count: int) -> int:
    """The width of the rows that hold ``count`` numbers and are handled as one register."""
    return 4 if count == 3 else count


def _width(operation: str, kind: Any, rows: Any = None) -> int:
    exact = operation == SET or isinstance(rows, types.BaseTuple)
    return count_of(kind) if exact else padded(count_of(kind))


def row_cells(context: Any, builder: Any, kind: Any, rows: Any, index: Any, width: int) -> list[Any]:
    """Pointers to the numbers in one row."""
    data = rows
    if isinstance(kind, types.Array):
        data = context.make_array(kind)(context, builder, rows).data
    elif isinstance(kind, types.BaseTuple):
        owned, ghosts = (
            context.make_array(kind[k])(context, builder, builder.extract_value(rows, k)) for k in (0, 1)
        )
        count = builder.extract_value(owned.shape, 0)
        before = builder.gep(ghosts.data, [builder.mul(count, count.type(-width))])
        data = builder.select(builder.icmp_unsigned("<", index, count), owned.data, before)
    first = builder.gep(data, [builder.mul(index, index.type(width), flags=["nsw"])])
    return [builder.gep(first, [index.type(k)], inbounds=True) for k in range(width)]


def as_register(builder: Any, cell: Any, count: int) -> Any:
    """A pointer to ``count`` numbers, from this one on, as one value."""
    return builder.bitcast(cell, ir.VectorType(cell.type.pointee, count).as_pointer())


def _column_cells(builder: Any, columns: Any, k: int, index: Any, kind: Any) -> list[Any]:
    first = builder.gep(builder.extract_value(columns, k), [index], inbounds=True)
    return [builder.gep(first, [index.type(part * ROOM)], inbounds=True) for part in range(count_of(kind))]


def _on_stack(context: Any, builder: Any, scalar: Any, width: int) -> Any:
    room = cgutils.alloca_once(builder, context.get_value_type(scalar), size=ROOM * width)
    room.align = 64
    return room


@intrinsic
def buffer(typing: Any, scalar: Any) -> Any:
    """Room on the stack for a batch of up to four numbers each. The compiler knows that nothing overlaps it."""
    kind = scalar.instance_type
    return types.CPointer(kind)(scalar), lambda context, builder, *_: _on_stack(context, builder, kind, 4)


def _buffers(particle: Any, members: list[Any]) -> Any:
    result = types.BaseTuple.from_types([types.CPointer(scalar_of(kind)) for kind in members])

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rooms = [_on_stack(context, builder, scalar_of(kind), count_of(kind)) for kind in members]
        return context.make_tuple(builder, result, rooms)

    return result(particle), lower


@intrinsic
def inputs(typing: Any, particle: Any) -> Any:
    """A buffer for each property that this type of particle is loaded with."""
    return _buffers(particle, list(particle.instance_type.loaded.values()))


@intrinsic
def outputs(typing: Any, particle: Any) -> Any:
    """A buffer for each property that this type of particle changes."""
    return _buffers(particle, [kind for _, kind in particle.instance_type.changes.values()])


@intrinsic
def vector_at(typing: Any, kind: Any, numbers: Any, first: Any, step: Any) -> Any:
    """The vector whose components lie ``step`` apart among the ``numbers``, from the ``first`` on."""
    wanted = kind.instance_type

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (start,) = row_cells(context, builder, numbers, arguments[1], arguments[2], 1)
        cells = [
            builder.gep(start, [builder.mul(arguments[3], arguments[3].type(k))]) for k in range(wanted.count)
        ]
        return cgutils.pack_array(builder, list(map(builder.load, cells)))

    return wanted(kind, numbers, types.intp, types.intp), lower


def _particle(context: Any, builder: Any, kind: Particle, loaded: list[list[Any]]) -> Any:
    """A particle that has been given nothing yet, with its values from the cells ``loaded``."""
    particle = cgutils.alloca_once(builder, context.get_value_type(kind).pointee)
    for name, (operation, member) in kind.changes.items():
        start = [context.get_constant(scalar_of(member), neutral(operation, is_whole(member)))] * count_of(
            member
        )
        builder.store(from_parts(builder, member, start), member_of(builder, kind, particle, name))
    for (name, member), cells in zip(kind.loaded.items(), loaded, strict=True):
        value = from_parts(builder, member, list(map(builder.load, cells)))
        builder.store(value, member_of(builder, kind, particle, name))
    return particle


def _given(builder: Any, kind: Particle, particle: Any, name: str) -> list[Any]:
    return parts_of(builder, kind.changes[name][1], builder.load(member_of(builder, kind, particle, name)))


@intrinsic
def load(typing: Any, kind: Any, rows: Any, index: Any) -> Any:
    """The particle in one row. There are ``rows`` for what it reads, and then for what it may set."""
    wanted = kind.instance_type

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        cells = [
            row_cells(
                context, builder, rows[k], builder.extract_value(arguments[1], k), arguments[2], count_of(one)
            )
            for k, one in enumerate(wanted.loaded.values())
        ]
        return _particle(context, builder, wanted, cells)

    return wanted(kind, rows, types.intp), lower


@intrinsic
def fetch(typing: Any, kind: Any, rows: Any, first: Any, indices: Any, n: Any, columns: Any) -> Any:
    """Copy the rows ``first + indices[n + k]`` to the places ``n + k`` of the columns, for each k below FETCHED.

    Left to itself, the compiler would use gather instructions, which take several times as long.
    """

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _, sources, start, chosen, place, targets = arguments
        found = [
            builder.load(builder.gep(chosen, [builder.add(place, place.type(k))])) for k in range(FETCHED)
        ]
        found = [builder.add(start, builder.zext(index, start.type)) for index in found]
        for k, member in enumerate(kind.instance_type.loaded.values()):
            source = builder.extract_value(sources, k)
            cells = [row_cells(context, builder, rows[k], source, index, count_of(member)) for index in found]
            for part, target in enumerate(_column_cells(builder, targets, k, place, member)):
                lanes = ir.VectorType(target.type.pointee, FETCHED)(None)
                for lane, row in enumerate(cells):
                    lanes = builder.insert_element(lanes, builder.load(row[part]), _INDEX(lane))
                builder.store(lanes, as_register(builder, target, FETCHED), align=8)
        return context.get_dummy_value()

    return types.none(kind, rows, types.intp, indices, types.intp, columns), lower


@intrinsic
def spread(typing: Any, kind: Any, rows: Any, index: Any, columns: Any, n: Any) -> Any:
    """Copy one row to as many places of the columns as a register has lanes, from ``n`` on."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        count = lane_count(context)
        for k, member in enumerate(kind.instance_type.loaded.values()):
            source = builder.extract_value(arguments[1], k)
            cells = row_cells(context, builder, rows[k], source, arguments[2], count_of(member))
            for cell, target in zip(
                cells, _column_cells(builder, arguments[3], k, arguments[4], member), strict=True
            ):
                builder.store(
                    repeated(builder, builder.load(cell), count), as_register(builder, target, count), align=8
                )
        return context.get_dummy_value()

    return types.none(kind, rows, types.intp, columns, types.intp), lower


@intrinsic
def prefetch_rows(typing: Any, kind: Any, rows: Any, first: Any) -> Any:
    """Start to bring as many rows as a register has lanes into the cache. They may lie past the end."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        for k, member in enumerate(kind.instance_type.loaded.values()):
            source = builder.extract_value(arguments[1], k)
            start = row_cells(context, builder, rows[k], source, arguments[2], count_of(member))[0]
            for offset in range(
                0, lane_count(context) * count_of(member), 8
            ):  # a cache line holds eight numbers
                emit_prefetch(builder, start, _INDEX(offset))
        return context.get_dummy_value()

    return types.none(kind, rows, types.intp), lower


@intrinsic
def load_columns(typing: Any, kind: Any, columns: Any, n: Any) -> Any:
    """The particle that ``fetch`` has put in place ``n``."""
    wanted = kind.instance_type

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        members = enumerate(wanted.loaded.values())
        cells = [_column_cells(builder, arguments[1], k, arguments[2], member) for k, member in members]
        return _particle(context, builder, wanted, cells)

    return wanted(kind, columns, types.intp), lower


@intrinsic
def store(typing: Any, particle: Any, rows: Any, index: Any) -> Any:
    """Write what a particle has been given to one row."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        for k, (name, change) in enumerate(particle.changes.items()):
            target = builder.extract_value(arguments[1], k)
            cells = row_cells(context, builder, rows[k], target, arguments[2], _width(*change))
            parts = _given(builder, particle, arguments[0], name)
            for cell, part in zip(cells, [*parts, parts[0].type(0)], strict=False):
                builder.store(part, cell)
        return context.get_dummy_value()

    return types.none(particle, rows, types.intp), lower


@intrinsic
def store_columns(typing: Any, particle: Any, columns: Any, n: Any) -> Any:
    """Write what a particle has been given to place ``n``."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        for k, (name, (_, member)) in enumerate(particle.changes.items()):
            cells = _column_cells(builder, arguments[1], k, arguments[2], member)
            for part, cell in zip(_given(builder, particle, arguments[0], name), cells, strict=True):
                builder.store(part, cell)
        return context.get_dummy_value()

    return types.none(particle, columns, types.intp), lower


def _combine_into(
    context: Any, builder: Any, change: tuple[str, Any], parts: list[Any], kind: Any, rows: Any, index: Any
) -> None:
    """Combine the numbers ``parts`` into one of the ``rows``, as one register."""
    width = _width(*change, kind)
    value = ir.VectorType(parts[0].type, width)(None)
    for lane, part in enumerate(parts):
        value = builder.insert_element(value, part, _INDEX(lane))
    target = as_register(builder, row_cells(context, builder, kind, rows, index, width)[0], width)
    if change[0] != SET:
        value = combined(builder, change[0], builder.load(target, align=8), value)
    builder.store(value, target, align=8)


@intrinsic
def hand_out(typing: Any, kind: Any, columns: Any, n: Any, targets: Any, index: Any) -> Any:
    """Combine what ``store_columns`` has written to place ``n`` into row ``index`` of ``targets``."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        for k, change in enumerate(kind.instance_type.changes.values()):
            parts = list(map(builder.load, _column_cells(builder, arguments[1], k, arguments[2], change[1])))
            rows = builder.extract_value(arguments[3], k)
            _combine_into(context, builder, change, parts, targets[k], rows, arguments[4])
        return context.get_dummy_value()

    return types.none(kind, columns, types.intp, targets, types.intp), lower


@intrinsic
def hand_out_run(typing: Any, kind: Any, columns: Any, begin: Any, end: Any, targets: Any, index: Any) -> Any:
    """As ``hand_out``, for all places from ``begin`` to before ``end``, which are combined a register at a time."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _, sources, first, last, destinations, row = arguments
        count, changes = lane_count(context), list(kind.instance_type.changes.values())
        blanks = [
            repeated(
                builder, context.get_constant(scalar_of(member), neutral(operation, is_whole(member))), count
            )
            for operation, member in changes
        ]
        running = [
            [cgutils.alloca_once_value(builder, blank) for _ in range(count_of(member))]
            for blank, (_, member) in zip(blanks, changes, strict=True)
        ]
        with cgutils.for_range_slice(builder, first, last, first.type(count)) as (n, _):
            inside = first_lanes(builder, builder.sub(last, n), count)
            for k, (operation, member) in enumerate(changes):
                for cell, so_far in zip(
                    _column_cells(builder, sources, k, n, member), running[k], strict=True
                ):
                    more = builder.select(
                        inside, builder.load(as_register(builder, cell, count), align=8), blanks[k]
                    )
                    builder.store(combined(builder, operation, builder.load(so_far), more), so_far)
        for k, change in enumerate(changes):
            parts = [_across_lanes(builder, change[0], builder.load(one)) for one in running[k]]
            _combine_into(
                context, builder, change, parts, targets[k], builder.extract_value(destinations, k), row
            )
        return context.get_dummy_value()

    return types.none(kind, columns, types.intp, types.intp, targets, types.intp), lower


def _across_lanes(builder: Any, operation: str, register: Any) -> Any:
    while (half := register.type.count // 2) > 0:
        orders = (ir.VectorType(_INDEX, half)(list(range(first, first + half))) for first in (0, half))
        register = combined(
            builder, operation, *(builder.shuffle_vector(register, register, one) for one in orders)
        )
    return builder.extract_element(register, _INDEX(0))


@intrinsic
def combine(typing: Any, kind: Any, sources: Any, n: Any, targets: Any, index: Any) -> Any:
    """Combine row ``n`` of ``sources`` into row ``index`` of ``targets``, each property by its own operation."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        for k, (operation, member) in enumerate(kind.instance_type.changes.values()):
            width, registers = _width(operation, member, targets[k]), []
            for kinds, rows, row in (
                (sources, arguments[1], arguments[2]),
                (targets, arguments[3], arguments[4]),
            ):
                own = builder.extract_value(rows, k)
                cells = row_cells(context, builder, kinds[k], own, row, _width(operation, member, kinds[k]))
                registers.append(as_register(builder, cells[0], width))
            value = builder.load(registers[0], align=8)
            if operation != SET:
                value = combined(builder, operation, builder.load(registers[1], align=8), value)
            builder.store(value, registers[1], align=8)
        return context.get_dummy_value()

    return types.none(kind, sources, types.intp, targets, types.intp), lower
