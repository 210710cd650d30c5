"""An elastic block on a rigid floor, with Tresca friction: the finite element model for the GSSN script.

The meshes have the sizes of Gfrerer's Table 1. The paper gives no material, loads or bottom surface, so those are ours.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from skfem import Basis, ElementHex1, ElementVector, FacetBasis, LinearForm, MeshHex
from skfem.models.elasticity import lame_parameters, linear_elasticity

import polynewton as pn
from examples.datasets import Array

MODEL = """
0.5*quad_form(u, K) - load@u + group_norm(u[along], node, friction)
subject to u[up] >= -gap
"""

YOUNG, POISSON = 70e9, 0.334
TOP_TRACTION, END_TRACTION = (0.0, 0.0, -1e9), (-0.2e9, 0.1e9, 0.0)
SLIP_STRESS = 0.23e9


@dataclass(frozen=True)
class Block:
    """The unknowns are the displacements of the nodes that are not clamped."""

    stiffness: sparse.csr_array
    load: Array
    along: NDArray[np.intp]
    """For each node of the bottom, its two horizontal unknowns."""
    up: NDArray[np.intp]
    places: Array
    """The bottom nodes' coordinates; the third is the gap to the floor."""
    friction: Array

    def problem(self) -> pn.Problem:
        return pn.Problem(
            MODEL,
            K=self.stiffness,
            load=self.load,
            along=self.along.ravel(),
            node=np.repeat(np.arange(len(self.up)), 2),
            friction=self.friction,
            up=self.up,
            gap=self.places[2],
        )


def block(level: int) -> Block:
    """Assemble the block on (0, 2) x (0, 1) x (bottom, 1), clamped at its left end, with trilinear elements."""
    long, short = math.ceil(4 * 2 ** (level / 2)), math.ceil(2 * 2 ** (level / 2))
    flat = MeshHex.init_tensor(np.linspace(0, 2, long + 1), *[np.linspace(0, 1, short + 1)] * 2)
    x, y, z = flat.p
    bottom = 0.01 + 0.004 * (np.sin(2 * np.pi * x) + np.cos(2 * np.pi * y))
    mesh = MeshHex(np.array([x, y, bottom + z * (1 - bottom)]), flat.t)
    basis = Basis(mesh, ElementVector(ElementHex1()), intorder=2)

    def force(axis: int, at: float, traction: tuple[float, float, float]) -> Array:
        facets = np.flatnonzero((flat.p[axis][mesh.facets] == at).all(axis=0))
        form = LinearForm(lambda v, _: sum(part * v[i] for i, part in enumerate(traction)))
        return form.assemble(FacetBasis(mesh, basis.elem, facets=facets))

    stiffness = sparse.csr_array(linear_elasticity(*lame_parameters(YOUNG, POISSON)).assemble(basis))
    load = force(2, 1.0, TOP_TRACTION) + force(0, 2.0, END_TRACTION)
    free, nodes = np.sort(basis.nodal_dofs[:, x > 0].ravel()), np.flatnonzero((z == 0) & (x > 0))
    unknowns = np.searchsorted(free, basis.nodal_dofs[:, nodes])
    friction = force(2, 0.0, (0.0, 0.0, SLIP_STRESS))[basis.nodal_dofs[2, nodes]]
    return Block(stiffness[free][:, free], load[free], unknowns[:2].T, unknowns[2], mesh.p[:, nodes], friction)
