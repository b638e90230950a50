"""The least eigenvalue of symmetric matrices that are known only by their products with vectors."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

Product = Callable[[Tensor], Tensor]

MAX_BLOCK_WORK = 1e9  # the sum of the blocks' sizes, cubed
MAX_ENTRIES, ENTRIES_AT_ONCE = 2**22, 2**15
LANCZOS_STEPS = 100


def find_blocks(product: Product, probe: Tensor, groupings: Iterable[Tensor]) -> Tensor | None:
    """Of the groupings [n], the finest in which the matrices are block diagonal, if its blocks are small enough.

    `product` maps [..., rows, n] to the same shape, with one matrix per row. `probe` [rows, n] has no pattern.
    """
    for group in sorted(groupings, key=lambda group: int(group.bincount().max())):
        sizes = group.bincount().double()
        if sizes.pow(3).sum() > MAX_BLOCK_WORK or sizes.max() * len(group) > MAX_ENTRIES:
            continue
        # Any two groups differ in some bit of their numbers, so a link between them leaks across that bit.
        bits = [(group >> bit) % 2 == side for bit in range(int(group.max()).bit_length()) for side in (0, 1)]
        if not any(product(probe * inside)[..., ~inside].any() for inside in bits):
            return group
    return None


def diagonal_blocks(product: Product, like: Tensor, group: Tensor) -> list[Tensor]:
    """The symmetric parts of the blocks, as one [rows, blocks, size, size] for each size. `like` is [rows, n]."""
    sizes, order = group.bincount(), group.argsort(stable=True)
    starts = sizes.cumsum(0) - sizes
    place = order.argsort() - starts[group]
    # One product gives the same column of every block.
    probes = (place == torch.arange(int(sizes.max()), device=group.device)[:, None, None]).to(like)
    parts = probes.split(max(ENTRIES_AT_ONCE // like.numel(), 1))
    columns = torch.cat([product(part.expand(-1, *like.shape)) for part in parts]).movedim(0, -1)
    blocks = []
    for size in sizes[sizes > 0].unique().tolist():
        members = order[starts[sizes == size, None] + torch.arange(size, device=group.device)]
        block = columns[..., :size][:, members]
        blocks.append((block + block.mT) / 2)
    return blocks


def least_of_blocks(blocks: Iterable[Tensor]) -> Tensor:
    """The least eigenvalue of each row's blocks, [rows]."""
    return torch.cat([torch.linalg.eigvalsh(block)[..., 0] for block in blocks], -1).amin(-1)


def least_by_lanczos(product: Product, start: Tensor) -> Tensor:
    """The least Ritz value of each symmetric matrix, less its residual so as to err on the low side. [rows]."""
    steps = min(LANCZOS_STEPS, start.shape[-1])
    reduced, tiny = start.new_zeros(len(start), steps, steps), torch.finfo(start.dtype).tiny
    vector, previous, length = start / start.norm(dim=-1, keepdim=True), 0 * start, start.new_zeros(len(start), 1)
    for step in range(steps):
        image = product(vector) - length * previous
        along = (image * vector).sum(-1, keepdim=True)
        reduced[:, step, step], reduced[:, step, step - 1] = along[:, 0], length[:, 0]
        image -= along * vector
        length = image.norm(dim=-1, keepdim=True)
        vector, previous = image / length.clamp(min=tiny), vector
    # Later steps add copies of a value that has converged, and spoil its residual, so several lengths are read.
    lengths = torch.cat([reduced.diagonal(-1, -2, -1), length], -1)
    least = torch.linalg.eigvalsh(reduced)[:, 0]
    margins = []
    for count in range(steps, 0, -5):
        values, vectors = torch.linalg.eigh(reduced[:, :count, :count])
        margins.append(torch.maximum(lengths[:, count - 1] * vectors[:, -1, 0].abs(), values[:, 0] - least))
    return least - torch.stack(margins).amin(0)
