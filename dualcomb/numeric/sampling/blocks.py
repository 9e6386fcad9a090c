"""Samples in blocks, each with a random stream of its own."""

from dataclasses import dataclass

import numpy as np

# Enough to hide Python's overhead. Changing it changes what every seed gives.
BLOCK_SIZE = 5000


@dataclass(frozen=True)
class Block:
    """`size` samples from the stream that `key` selects among those of `seed`."""

    seed: int
    key: tuple[int, ...]
    size: int

    def rng(self) -> np.random.Generator:
        seeds = np.random.SeedSequence(self.seed, spawn_key=self.key)
        return np.random.Generator(np.random.SFC64(seeds))


def split(total: int, seed: int, key: tuple[int, ...] = ()) -> list[Block]:
    """Blocks of nearly equal size. They never depend on who will run them."""
    count = -(-total // BLOCK_SIZE)
    return [Block(seed, (*key, i), total // count + (i < total % count)) for i in range(count)]
