"""The mesh that a file's elements make: each cell once, and only the vertices of cells."""

import re
from collections import defaultdict
from pathlib import Path
from typing import BinaryIO

import numpy as np

from firedrake_ks.data.msh.elements import Kind
from firedrake_ks.data.msh.parser import Block, Contents, parse

_SAVE_AGAIN = "save the mesh from Gmsh in format 2.2 or 4.1"
_GROUPS = "Gmsh saves only what is in a physical group, so give every surface or volume one"


class Domain:
    """A Gmsh file, checked.

    Attributes:
        kind: That of all cells.
        points: The nodes, with as many coordinates as vary.
        cells: Rows of `points`, one row a cell, with the corners first.
        groups: The cells of each physical group.
    """

    points: np.ndarray

    def __init__(self, path: Path) -> None:
        self._path = path
        if not path.exists() or path.is_dir():
            raise FileNotFoundError(f"there is no mesh file {str(path)!r}")
        try:
            contents = parse(path.read_bytes())
        except ValueError as error:
            raise self.unreadable(str(error)) from None
        if not sum(map(len, contents.tags)) or not any(
            block.kind.shape.dimension for block in contents.blocks
        ):
            raise ValueError(f"{path} has no cells; mesh the model before saving it. {_GROUPS}")
        dimension = max(block.kind.shape.dimension for block in contents.blocks)
        blocks = [block for block in contents.blocks if block.kind.shape.dimension == dimension]
        self._require_whole(contents, dimension)
        self.kind = self._common_kind(blocks)
        self._take_nodes(contents)
        self._take_cells(blocks)
        self._marked = [
            b for b in contents.blocks if b.groups and b.kind.shape.dimension < dimension
        ]
        self._periodic = np.concatenate([np.empty((0, 2), dtype=int), *contents.periodic])

        extent = np.ptp(self.points[np.unique(self.cells)], axis=0)
        if not (np.isfinite(extent).all() and extent.any()):
            raise self.unreadable("its nodes are all in one place, or not finite")
        varying = 1 + int(np.flatnonzero(extent > 1e-12 * extent.max())[-1])
        self.points = self.points[:, : max(dimension, varying)]

    def unreadable(self, cause: str) -> ValueError:
        """The error for a file that breaks the format."""
        return ValueError(
            f"{self._path} is not a Gmsh file that can be read: {cause}; {_SAVE_AGAIN}"
        )

    def write_straight(self, file: BinaryIO) -> None:
        """Write the corners, and all groups but the cells', in the plainest binary format 2.2."""
        corners = self.cells[:, : self.kind.shape.corners]
        vertices = np.unique(corners)
        number = np.zeros(len(self.points), dtype=int)  # 0 for a node that is no vertex
        number[vertices] = np.arange(1, len(vertices) + 1)
        nodes = np.zeros(len(vertices), dtype=[("tag", "i4"), ("point", "f8", 3)])
        nodes["tag"] = number[vertices]
        nodes["point"][:, : self.points.shape[1]] = self.points[vertices]

        runs = [(self.kind.shape, 0, number[corners])]
        for (shape, *_), groups, tags in self._marked:
            rows = number[self._rows(tags[:, : shape.corners])]
            inside = rows.all(axis=1)
            if shape.dimension == self.kind.shape.dimension - 1 and not inside.all():
                raise ValueError(
                    f"{self._path} has {shape.plural} in physical group {groups[0]} that lie on "
                    f"no cell. {_GROUPS}, or embed them in one"
                )
            runs += [(shape, group, rows[inside]) for group in groups if inside.any()]

        file.write(b"$MeshFormat\n2.2 1 8\n%b\n$EndMeshFormat\n" % np.int32(1).tobytes())
        file.write(b"$Nodes\n%d\n%b\n$EndNodes\n" % (len(nodes), nodes.tobytes()))
        file.write(b"$Elements\n%d\n" % sum(len(rows) for *_, rows in runs))
        for shape, group, rows in runs:
            head = [1, group, 1] if group else [1]  # a number, which PETSc ignores, then the tags
            file.write(np.array([shape.complete[0], len(rows), len(head) - 1], "i4").tobytes())
            file.write(np.hstack([np.tile(head, (len(rows), 1)), rows]).astype("i4").tobytes())
        file.write(b"\n$EndElements\n")
        pairs = number[self._rows(self._periodic[np.isin(self._periodic, self._tags).all(axis=1)])]
        if len(pairs := pairs[pairs.all(axis=1)]):
            file.write(b"$Periodic\n1\n0 1 1\n%d\n" % len(pairs))
            np.savetxt(file, pairs, fmt="%d")
            file.write(b"$EndPeriodic\n")

    def _require_whole(self, contents: Contents, dimension: int) -> None:
        present = {part for cells, part in contents.owners if cells == dimension}
        is_whole = len(present) > 1 or contents.partitions <= {1}
        if contents.partitions == {1} and not contents.counts_partitions:
            # Format 2.2: the first of several shows only in its name, and in the nodes it lacks.
            tags = np.unique(np.concatenate(contents.tags))
            is_whole = len(tags) == tags[-1] and not re.search(r"_0*1$", self._path.stem)
        if not is_whole:
            raise ValueError(
                f"{self._path} holds only partition {min(present, default=1)} of a mesh; save it "
                "as one file, with Mesh.PartitionSplitMeshFiles = 0, or without partitions"
            )

    def _common_kind(self, blocks: list[Block]) -> Kind:
        kinds = {block.kind for block in blocks}
        shapes = sorted({kind.shape for kind in kinds}, key=lambda shape: shape.corners)
        kind = next(iter(kinds))
        simplices = (
            f"mesh it with {'triangles' if kind.shape.dimension == 2 else 'tetrahedra'} only: "
            "remove Recombine, and set Mesh.RecombineAll = 0 and Mesh.SubdivisionAlgorithm = 0"
        )
        if len(shapes) > 1:
            fault = f"mixes {' with '.join(shape.plural for shape in shapes)}; {simplices}"
        elif kind.shape.plural in ("prisms", "pyramids"):
            fault = f"is made of {kind.shape.plural}; {simplices}"
        elif len(kinds) > 1:
            fault = "mixes cells of different orders; set one Mesh.ElementOrder for all"
        elif kind.order > 1 and not kind.shape.is_simplex:
            fault = f"has {kind.shape.plural} of order {kind.order}; {simplices}"
        elif kind.nodes != kind.shape.nodes(kind.order):
            fault = (
                f"has incomplete {kind.shape.plural} of order {kind.order}; "
                "save it with Mesh.SecondOrderIncomplete = 0"
            )
        else:
            return kind
        raise ValueError(f"{self._path} {fault}")

    def _take_nodes(self, contents: Contents) -> None:
        self.points = np.concatenate(contents.points)
        self._tags, self._row_of_tag, same = np.unique(
            np.concatenate(contents.tags), return_index=True, return_inverse=True
        )
        if not np.array_equal(self.points[self._row_of_tag[same]], self.points, equal_nan=True):
            raise self.unreadable("two different nodes have one number")

    def _take_cells(self, blocks: list[Block]) -> None:
        """Format 2.2 lists a cell once for each of its groups."""
        listed = self._rows(np.concatenate([block.nodes for block in blocks]))
        keys = np.sort(listed[:, : self.kind.shape.corners], axis=1)
        _, first, same = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        kept = np.sort(first)
        self.cells, cell = listed[kept], np.searchsorted(kept, first[same.ravel()])
        members = defaultdict(list)
        ends = np.cumsum([len(block.nodes) for block in blocks])
        for block, cells in zip(blocks, np.split(cell, ends[:-1]), strict=True):
            for group in block.groups:
                members[group].append(cells)
        self.groups = {group: np.unique(np.concatenate(parts)) for group, parts in members.items()}

    def _rows(self, tags: np.ndarray) -> np.ndarray:
        if len(missing := tags[~np.isin(tags, self._tags)]):
            raise self.unreadable(f"an element has node {missing[0]}, which is not in $Nodes")
        return self._row_of_tag[np.searchsorted(self._tags, tags)]
