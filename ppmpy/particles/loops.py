"""The loops that users' kernels are compiled into. Each function here makes one for a kernel and its types."""

from typing import Any, NamedTuple

import numpy as np

from ppmpy.runtime.errors import InputError
from ppmpy.runtime.jit import FAST, jit
from ppmpy.runtime.jit.batches import (
    BATCH,
    FETCHED,
    ROOM,
    buffer,
    combine,
    fetch,
    hand_out,
    hand_out_run,
    inputs,
    load,
    load_columns,
    outputs,
    prefetch_rows,
    spread,
    store,
    store_columns,
    vector_at,
)
from ppmpy.runtime.jit.pair_values import Particle, or_zero
from ppmpy.runtime.jit.sifting import (
    MEAN,
    append_numbers,
    bit_count,
    lanes,
    lanes_below,
    listed_from,
    sift,
)
from ppmpy.runtime.jit.small_arrays import Small
from ppmpy.runtime.jit.tables import as_tables, raise_if_set

#: How the loop treats a listed pair: as it stands; in both orders, for a one-sided kernel on lists that hold
#: each pair once; keeping one side's share, for a symmetric kernel on lists that hold each pair twice; or the
#: other way round, to check a kernel's symmetry.
AS_LISTED, BOTH_ORDERS, OWN_SHARE, SWAPPED = range(4)
_ONE = np.uint64(1)
_MOST_NUMBERS = 1000  # for each of which a loop keeps up to 5 kB on the stack


class PairLoop(NamedTuple):
    """What a loop over pairs is compiled for.

    ``weighed`` says that mirror images count less in the result. ``short`` says that the lists are so short that the
    loop takes them as one list of pairs. Only then can it work ``in_place``, which is as for ``Side``.
    """

    mode: int
    rule: int
    weighed: bool
    symmetric: bool
    short: bool
    in_place: bool
    position: Small
    first: Particle
    second: Particle
    pair: Particle


@jit(forceinline=True)
def pair_cutoff(rule: int, a: float, b: float) -> float:
    return 0.5 * (a + b) if rule == MEAN else max(a, b)


def pair_loop(kernel: Any, shape: PairLoop) -> Any:
    """The loop over neighbour lists, which takes the close pairs a batch at a time, in three passes.

    The first sifts them into buffers. The second runs the kernel on the buffers alone, so that the compiler can
    vectorise it whatever the formula is. The third hands out the shares, where two pairs may meet in a particle.
    """
    mode, rule, weighed, symmetric, short, in_place, position, first, second, pair = shape
    keeps, q_gets = bool(pair.changes), first if mode == BOTH_ORDERS else second
    if mode == OWN_SHARE:
        q_gets = pair  # which changes nothing
    if max(kind.numbers for kind in (first, second, pair)) > _MOST_NUMBERS:
        raise InputError(
            f"a pair kernel takes at most {_MOST_NUMBERS} numbers of a particle; use get, pairs and put"
        )
    both, own_share, swapped = mode == BOTH_ORDERS, mode == OWN_SHARE, mode == SWAPPED
    mutual = symmetric and not own_share

    @jit(fastmath=FAST)
    def over_pairs(starts, owners, partners, cutoff, p_side, q_side, kept, fresh, weights, parameters):  # type: ignore[no-untyped-def]
        arguments, strayed = as_tables(parameters)
        p_x, p_cutoffs, p_rows, p_reads, p_shares = p_side
        q_x, q_cutoffs, q_rows, q_reads, q_shares = q_side
        sifted = buffer(np.uint32), buffer(np.uint32), buffer(np.float64), buffer(np.float64)
        firsts, seconds, separations, squares = sifted
        places, parted = buffer(np.uint32), buffer(np.uint32)
        p_spare, q_spare = buffer(np.uint32), buffer(np.uint32)
        run_slots, run_starts = buffer(np.uint64), buffer(np.int64)
        p_values, q_values, pair_values = inputs(first), inputs(second), inputs(pair)
        p_given, q_given, pair_given = outputs(first), outputs(q_gets), outputs(pair)
        slot, entry, total, run_starts[0] = np.uint64(0), 0, 0.0, 0
        while entry < len(partners):
            # A run is the close pairs of one slot. A list that does not fit goes on in the next batch.
            begin, count, apart, runs = entry, 0, 0, 0
            while count < BATCH and apart < BATCH and entry < len(partners):
                end, before = len(partners) if short else starts[slot + _ONE], count
                while entry < end and count < BATCH and apart < BATCH:
                    theirs = listed_from(partners, entry, q_spare), q_x, q_cutoffs
                    if short:
                        ours = listed_from(owners, entry, p_spare), p_x, p_cutoffs
                    else:
                        ours = slot, p_x, p_cutoffs
                        spread(first, p_reads, slot, p_values, count)
                        for lane in range(lanes() if weighed else 0):
                            firsts[count + lane] = slot
                    close = sift(position, rule, cutoff, ours, theirs, end - entry, sifted, count)
                    if keeps:
                        prefetch_rows(pair, kept, entry)
                        far = lanes_below(end - entry) & ~close
                        append_numbers(close, entry - begin, places, count)
                        append_numbers(far, entry - begin, parted, apart)
                        apart += bit_count(far)
                    count += bit_count(close)
                    entry += lanes()
                run_slots[runs], run_starts[runs + 1] = slot, count
                runs += count > before
                if entry >= end:
                    entry, slot = end, slot + _ONE

            for n in range(apart):  # a pair beyond the cutoff starts afresh
                combine(pair, fresh, 0, kept, begin + parted[n])
            for n in range(count if in_place else 0):
                firsts[n], seconds[n] = p_rows[firsts[n]], q_rows[seconds[n]]
            for n in range(count, count + FETCHED):
                firsts[n], seconds[n], places[n] = firsts[0], seconds[0], places[0]
            for n in range(0, count, FETCHED):
                if short:
                    fetch(first, p_reads, 0, firsts, n, p_values)
                fetch(second, q_reads, 0, seconds, n, q_values)
                fetch(pair, kept, begin, places, n, pair_values)

            subtotal = 0.0
            for n in range(count):
                i, j, dx, r2 = firsts[n], seconds[n], vector_at(position, separations, n, ROOM), squares[n]
                p, q = load_columns(first, p_values, n), load_columns(second, q_values, n)
                if keeps:
                    state = load_columns(pair, pair_values, n)
                    result = or_zero(kernel(p, q, dx, r2, state, *arguments))
                    store_columns(state, pair_given, n)
                elif own_share:
                    # Both visits to a pair must call the kernel alike, so its direction decides the order.
                    backwards = False
                    for axis in range(len(dx) - 1, -1, -1):
                        backwards = dx[axis] < 0 if dx[axis] != 0 else backwards
                    if backwards:
                        result = 0.5 * or_zero(kernel(q, p, -dx, r2, *arguments))
                    else:
                        result = 0.5 * or_zero(kernel(p, q, dx, r2, *arguments))
                elif swapped:
                    result = or_zero(kernel(q, p, -dx, r2, *arguments))
                else:
                    result = or_zero(kernel(p, q, dx, r2, *arguments))
                if weighed:
                    result *= 0.5 * (weights[i] + weights[j]) if mutual else weights[i]
                store_columns(p, p_given, n)
                if both:
                    back = load_columns(first, q_values, n)
                    returned = or_zero(kernel(back, load_columns(second, p_values, n), -dx, r2, *arguments))
                    result += returned * weights[j] if weighed else returned
                    store_columns(back, q_given, n)
                elif not own_share:
                    store_columns(q, q_given, n)
                subtotal += result
            total += subtotal

            for n in range(count):
                hand_out(q_gets, q_given, n, q_shares, seconds[n])
                if short:
                    hand_out(first, p_given, n, p_shares, firsts[n])
            for run in range(0 if short else runs):
                hand_out_run(first, p_given, run_starts[run], run_starts[run + 1], p_shares, run_slots[run])
            for n in range(count if keeps else 0):
                hand_out(pair, pair_given, n, kept, begin + places[n])
        raise_if_set(strayed)
        return total

    return over_pairs


def link_loop(
    kernel: Any, members: int, position: Small, first: Particle, second: Particle, link: Particle
) -> Any:
    """The loop over bonds, with 2 ``members``, or over angles, with 3. ``periods`` is 0 along closed axes."""
    keeps, angles = bool(link.changes), members == 3

    @jit(fastmath=FAST, forceinline=True)
    def nearest(x, start, end, periods, inverses):  # type: ignore[no-untyped-def]
        dx, parts = (
            vector_at(position, x, end * len(periods), 1) - vector_at(position, x, start * len(periods), 1),
            buffer(np.float64),
        )
        for axis in range(len(dx)):
            parts[axis] = dx[axis] - periods[axis] * np.rint(dx[axis] * inverses[axis])
        return vector_at(position, parts, 0, 1)

    @jit(fastmath=FAST)
    def over_links(slots, x, box, reads, shares, kept, parameters):  # type: ignore[no-untyped-def]
        arguments, strayed = as_tables(parameters)
        periods, inverses = vector_at(position, box, 0, 1), vector_at(position, box, box.shape[1], 1)
        given, total = outputs(first), 0.0
        for n in range(len(slots)):
            i, j, state = slots[n, 0], slots[n, 1], load(link, kept, n)
            p, q = load(first, reads, i), load(second, reads, j)
            if angles:
                k = slots[n, 2]
                r = load(first, reads, k)
                a, b = nearest(x, j, i, periods, inverses), nearest(x, j, k, periods, inverses)
                if keeps:
                    total += or_zero(kernel(p, q, r, a, b, state, *arguments))
                else:
                    total += or_zero(kernel(p, q, r, a, b, *arguments))
                store(r, given, 0)
                combine(first, given, 0, shares, k)
            else:
                dx = nearest(x, i, j, periods, inverses)
                if keeps:
                    total += or_zero(kernel(p, q, dx, dx @ dx, state, *arguments))
                else:
                    total += or_zero(kernel(p, q, dx, dx @ dx, *arguments))
            store(state, kept, n)
            store(p, given, 0)
            combine(first, given, 0, shares, i)
            store(q, given, 0)
            combine(second, given, 0, shares, j)
        raise_if_set(strayed)
        return total

    return over_links


def particle_loop(kernel: Any, kind: Particle) -> Any:
    @jit(fastmath=FAST)
    def over_particles(count, arrays, written, parameters):  # type: ignore[no-untyped-def]
        arguments, strayed = as_tables(parameters)
        total = 0.0
        for i in range(count):
            p = load(kind, arrays, i)
            total += or_zero(kernel(p, *arguments))
            store(p, written, i)
        raise_if_set(strayed)
        return total

    return over_particles
