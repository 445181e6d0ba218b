"""How the programs of one launch share rows that are too long for one of them.

Each program draws a ticket, which names a tile and says whether to sum it or to write it. The
program that is last to sum a block of rows merges the partial sums, in a fixed order, and publishes
the result. A writer waits for that. It waits only for earlier tickets, whose programs are already
running, so the launch cannot deadlock. The ticket that writes a tile comes ``lag`` tiles after the
one that sums it, while its cells are still in the L2 cache. The lag is at least a block's tiles.

A row that is too long for a program's registers, but still short, needs no tickets: one program
sums its tiles in turn and then writes them.

``work`` starts as int64 zeros: the next ticket, each block's count of summed tiles, each block's
signal, and the partial sums. The signals lie apart from the counts, since writers poll them.
"""

import triton
import triton.language as tl
from triton.language import tensor

from ._tiles import over_cells

HEADER = 16  # The ticket has a cache line to itself.
_HEADER = tl.constexpr(HEADER)


def work_size(blocks: int, partial_sums: int) -> int:
    return HEADER + 2 * blocks + partial_sums


@triton.jit
def next_ticket(work: tensor) -> tensor:
    return tl.atomic_add(work, 1, sem="relaxed")


@triton.jit
def _draw(work: tensor, blocks: tensor, chunks: tensor, lag: tensor) -> tl.tuple:
    """Whether this program writes, and its block and chunk.

    The order is: sum ``lag`` tiles, then write one and sum one by turns, then write the rest.
    """
    ticket, tiles = next_ticket(work).to(tl.int32), blocks * chunks
    is_first, is_last = ticket < lag, ticket >= 2 * tiles - lag
    writes = is_last | (~is_first & ((ticket - lag) % 2 == 0))
    number = tl.where(writes, 0, lag) + (ticket - lag) // 2
    number = tl.where(is_first, ticket, tl.where(is_last, ticket - tiles, number))
    block = number // chunks
    return writes, block, number - block * chunks


@triton.jit
def take_tile(
    work: tensor, blocks: tensor, chunks: tensor, lag: tensor, IS_SHARED: tl.constexpr
) -> tl.tuple:
    """Whether this program only writes, its block, and its first chunk."""
    if IS_SHARED:
        writes, block, chunk = _draw(work, blocks, chunks, lag)
    else:
        block, chunk = tl.program_id(0), tl.zeros((), tl.int32)
        writes = chunk != 0
    return writes, block, chunk


@triton.jit
def partial_sums(work: tensor, blocks: tensor) -> tensor:
    return (work + _HEADER + 2 * blocks).to(tl.pointer_type(tl.float64))


@triton.jit
def records_of(
    work: tensor,
    block: tensor,
    blocks: tensor,
    chunks: tensor,
    ROWS: tl.constexpr,
    PARTS: tl.constexpr,
    SUMS: tl.constexpr,
) -> tensor:
    """Where a block's rows keep their partial sums. Sum k of chunk c is at k · chunks + c."""
    row = (block.to(tl.int64) * ROWS + tl.arange(0, ROWS))[:, None, None]
    return (
        partial_sums(work, blocks)
        + (row * PARTS + tl.arange(0, PARTS)[None, :, None]) * SUMS * chunks
    )


@triton.jit
def load_shared(pointers: tensor, present: tensor) -> tensor:
    """Values that another program wrote, before a signal or a count that this one has acquired.

    That acquisition clears L1 of older values, so the loads may go through it. They should: if
    every warp asked L2 for the same few numbers, that one line would limit the whole kernel.
    """
    return tl.load(pointers, mask=present, other=0.0)


@triton.jit
def merged(
    records: tensor, chunks: tensor, live: tensor, SUMS: tl.constexpr, WIDTH: tl.constexpr
) -> tl.tuple:
    """Each row's totals of its first ``SUMS`` partial sums, which are two or four."""
    first = tl.zeros((records.shape[0], records.shape[1], WIDTH), tl.float64)
    second, third, fourth = first, first, first
    start = chunks * 0
    while start < chunks:
        chunk = start + tl.arange(0, WIDTH)[None, None, :]
        own, present = records + chunk, live & (chunk < chunks)
        first += load_shared(own, present)
        second += load_shared(own + chunks, present)
        if SUMS == 4:
            third += load_shared(own + 2 * chunks, present)
            fourth += load_shared(own + 3 * chunks, present)
        start += WIDTH
    return over_cells(first), over_cells(second), over_cells(third), over_cells(fourth)


@triton.jit
def arrives_last(work: tensor, block: tensor, arrivals: tensor) -> tensor:
    """Counts this program's partial sums as stored, and says if that makes ``arrivals`` of them."""
    tl.debug_barrier()  # One thread counts for all, so all must have stored.
    return tl.atomic_add(work + _HEADER + block, 1, sem="acq_rel") == arrivals - 1


@triton.jit
def signal_of(work: tensor, block: tensor, blocks: tensor) -> tensor:
    return work + _HEADER + blocks + block


@triton.jit
def publish(place: tensor, signal: tensor) -> None:
    tl.debug_barrier()
    tl.atomic_xchg(place, signal, sem="release")


@triton.jit
def has_all_sums(work: tensor, block: tensor, chunks: tensor, IS_SHARED: tl.constexpr) -> tensor:
    """Whether the partial sums that this program has just stored were the block's last."""
    if IS_SHARED:
        is_last = arrives_last(work, block, chunks)
    else:
        tl.debug_barrier()
        is_last = tl.full((), 1, tl.int1)
    return is_last


@triton.jit
def hand_over(work: tensor, block: tensor, blocks: tensor, IS_SHARED: tl.constexpr) -> None:
    """Lets whoever writes the block read what this program has just stored."""
    if IS_SHARED:
        publish(signal_of(work, block, blocks), 1)
    else:
        tl.debug_barrier()


@triton.jit
def wait_for(place: tensor, least: tensor) -> tensor:
    """A block's signal, once it is at least this one."""
    signal = tl.atomic_add(place, 0, sem="acquire")
    while signal < least:
        signal = tl.atomic_add(place, 0, sem="acquire")
    return signal
