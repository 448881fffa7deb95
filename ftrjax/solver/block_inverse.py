"""The inverse of a sparse symmetric matrix, as a few small dense ones: a Schur complement.

JAX has no sparse factorisation. But taking a small *core* of nodes out of a grid's graph leaves
pieces that do not touch each other. They are packed into blocks of one size, and then

    [[D,   E],      x_core  = inv(F - E.T @ inv(D) @ E) @ (b_core - coupling.T @ b_blocks)
     [E.T, F]]      x_blocks = inv(D) @ b_blocks - coupling @ x_core,    coupling = inv(D) @ E

where D is block diagonal. So a solve is a few dense products, which suit any device.

Shapes: N places (the blocks' one after another, then the core's), K blocks of k places, each with a
border of up to e places in the core, c places in the core, n right-hand sides.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse.linalg import splu

from ftrjax._jax.sums import group_members, group_sums
from ftrjax.arrays import Array

# Larger blocks cost more themselves, and leave a smaller core. The size is this times sqrt(nodes).
BLOCK_SIZE = 0.6
SMALLEST_BLOCK = 8


class BlockInverse(NamedTuple):
    """A place that holds no node has zeros in its row and its column. The last one never has."""

    blocks: Float[Array, "K k k"]  # the inverse of each
    coupling: Float[Array, "K k e"]
    border: Int[Array, "K e"]  # places within the core, padded with -1
    bordering: Int[Array, "c most"]  # the entries of `border`, flattened, that name each of those
    core: Float[Array, "c c"]  # the inverse of the Schur complement

    @property
    def size(self) -> int:
        """The count of places."""
        return self.blocks.shape[0] * self.blocks.shape[1] + len(self.core)

    def solve(self, rhs: Float[Array, "N n"]) -> Float[Array, "N n"]:
        count, size, _ = self.blocks.shape
        in_blocks = rhs[: count * size].reshape(count, size, -1)
        passed_on = jnp.einsum("Kke,Kkn->Ken", self.coupling, in_blocks)
        by_border = passed_on.reshape(self.border.size, -1)
        in_core = rhs[count * size :] - group_sums(by_border, self.bordering)

        of_core = self.core @ in_core
        of_blocks = self.blocks @ in_blocks - self.coupling @ of_core[self.border]
        return jnp.concatenate([of_blocks.reshape(count * size, -1), of_core])


def block_inverse(matrix: sparse.sparray) -> tuple[BlockInverse, Int[np.ndarray, " nodes"]]:
    """The inverse of a symmetric `matrix`, and the place in it of each of the matrix's rows."""
    matrix = sparse.csr_array(matrix)
    size = max(SMALLEST_BLOCK, 8 * round(BLOCK_SIZE * np.sqrt(matrix.shape[0]) / 8))
    pieces, core = _dissect(matrix, size)
    blocks = _pack(pieces, size)
    to_core = [matrix[nodes][:, core] for nodes in blocks]
    borders = [np.unique(rows.indices) for rows in to_core]
    width = max(1, *map(len, borders))

    inverse = BlockInverse(
        blocks=np.zeros((len(blocks), size, size)),
        coupling=np.zeros((len(blocks), size, width)),
        border=np.full((len(blocks), width), -1),
        bordering=np.zeros((len(core) + 1, 0), int),
        core=np.zeros((len(core) + 1, len(core) + 1)),
    )
    place = np.zeros(matrix.shape[0], int)
    place[core] = len(blocks) * size + np.arange(len(core))
    complement = matrix[core][:, core].toarray()
    for block, (nodes, border) in enumerate(zip(blocks, borders, strict=True)):
        own_inverse = np.linalg.inv(matrix[nodes][:, nodes].toarray())
        links = to_core[block][:, border].toarray()
        coupling = own_inverse @ links
        complement[np.ix_(border, border)] -= links.T @ coupling

        place[nodes] = block * size + np.arange(len(nodes))
        inverse.blocks[block, : len(nodes), : len(nodes)] = own_inverse
        inverse.coupling[block, : len(nodes), : len(border)] = coupling
        inverse.border[block, : len(border)] = border
    inverse.core[:-1, :-1] = np.linalg.inv(complement)
    bordering = group_members(np.ravel(inverse.border), len(core) + 1)
    return inverse._replace(bordering=bordering), place


def _dissect(matrix: sparse.csr_array, size: int) -> tuple[list[list[int]], np.ndarray]:
    """Connected pieces of up to `size` nodes, and the core that keeps them apart.

    The nodes come in minimum-degree order, which has the best separators last. Each joins the
    pieces that it touches into one, unless that would be too large.
    """
    pieces = DisjointSet()
    core = []
    for node in _minimum_degree_order(matrix):
        neighbours = matrix.indices[matrix.indptr[node] : matrix.indptr[node + 1]].tolist()
        touched = {pieces[other] for other in neighbours if other in pieces}
        if sum(pieces.subset_size(piece) for piece in touched) >= size:
            core.append(node)
            continue
        pieces.add(node)
        for piece in touched:
            pieces.merge(node, piece)
    return [sorted(piece) for piece in pieces.subsets()], np.array(core, int)


def _minimum_degree_order(matrix: sparse.csr_array) -> list[int]:
    if not matrix.shape[0]:
        return []
    factors = splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True})
    return np.argsort(factors.perm_c).tolist()


def _pack(pieces: list[list[int]], size: int) -> list[np.ndarray]:
    """The nodes of each block, by first-fit decreasing. There is at least one block."""
    blocks: list[list[int]] = [[]]
    for piece in sorted(pieces, key=len, reverse=True):
        with_room = next((block for block in blocks if len(block) + len(piece) <= size), None)
        if with_room is None:
            blocks.append(piece)
        else:
            with_room.extend(piece)
    return [np.array(block, int) for block in blocks]
