"""How closely the people of a pedigree are related."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from bayespen.arrays import Bools, Floats
from bayespen.genetics.pedigree import NOBODY, Pedigree


def _halves(pedigree: Pedigree) -> sparse.csr_array:
    """People by people: the share of each one's genes that comes straight from the other."""
    people = np.arange(len(pedigree))
    sources = [
        np.where(pedigree.has_own_genotype, parent, pedigree.same_as)
        for parent in (pedigree.father, pedigree.mother)
    ]
    child, parent = np.tile(people, 2), np.concatenate(sources)
    known = parent != NOBODY
    links = child[known].astype(np.int32), parent[known].astype(np.int32)
    return sparse.csr_array((np.full(known.sum(), 0.5), links), (len(people), len(people)))


def relationship_root(pedigree: Pedigree) -> sparse.csr_array:
    """People by people: each one's polygene as a sum of their ancestors' independent parts."""
    halves = _halves(pedigree)
    paths = generation = sparse.eye_array(len(pedigree), format="csr")
    while generation.nnz:
        generation = generation @ halves
        paths = paths + generation
    new_variance = np.where(pedigree.founder, 1.0, 0.5) * pedigree.has_own_genotype
    return paths @ sparse.diags_array(np.sqrt(new_variance))


def degree_of_kinship(pedigree: Pedigree, root: sparse.csr_array, proband: Bools) -> Floats:
    """The degree to the nearest proband: infinite if unrelated, and NaN in a family without one."""
    closest, left = np.zeros(len(pedigree)), proband.copy()
    while left.any():
        one_of_each = np.flatnonzero(left)[np.unique(pedigree.family[left], return_index=True)[1]]
        chosen = np.bincount(one_of_each, minlength=len(pedigree))
        closest, left[one_of_each] = np.maximum(closest, root @ (root.T @ chosen)), False
    with np.errstate(divide="ignore"):
        degree = np.round(-np.log2(closest))
    return np.where(np.isin(pedigree.family, pedigree.family[proband]), degree, np.nan)


def steps_from(pedigree: Pedigree, proband: Bools) -> Floats:
    """How many links between parent and child lead to the nearest proband."""
    sources = np.flatnonzero(proband)
    return dijkstra(_halves(pedigree), False, sources, unweighted=True, min_only=True)
