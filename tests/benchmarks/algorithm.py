"""Algorithm 2.1 of Tuck and Boyd, written plainly, with their penalty and tolerances."""

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import cg


def solve(moments, rows, laplacian, trace, off_diagonal, omega=0.1, tolerance=1e-3, most=500):
    """`moments` holds each stratum's sum of y y'. Returns the loss's copy of theta and the iterations taken."""
    count, size, _ = moments.shape
    system = scipy.sparse.csr_array(laplacian + 2 / omega * scipy.sparse.eye_array(count))
    jacobi = scipy.sparse.diags_array(1 / system.diagonal())
    consensus, dual, other_dual = np.zeros((3, count, size, size))
    thresholds = omega * off_diagonal * (1 - np.eye(size))
    for iteration in range(1, most + 1):
        theta = consensus - dual
        for k in np.flatnonzero(rows):
            values, vectors = np.linalg.eigh(theta[k] - omega * moments[k])
            theta[k] = vectors * (values + np.sqrt(values**2 + 4 * omega * rows[k])) / 2 @ vectors.T
        shifted = consensus - other_dual - omega * trace * np.eye(size)
        other = shifted - np.clip(shifted, -thresholds, thresholds)
        right, previous = (theta + dual + other + other_dual) / omega, consensus.copy()
        for i, j in zip(*np.triu_indices(size), strict=True):
            consensus[:, i, j] = consensus[:, j, i] = cg(system, right[:, i, j], previous[:, i, j], M=jacobi)[0]
        dual += theta - consensus
        other_dual += other - consensus
        primal = np.linalg.norm([theta - consensus, other - consensus])
        change = np.sqrt(2) / omega * np.linalg.norm(consensus - previous)
        floor = np.sqrt(2 * count * size**2) * tolerance
        if primal <= floor + tolerance * max(primal, change) and (
            change <= floor + tolerance / omega * np.linalg.norm([dual, other_dual])
        ):
            return theta, iteration
    return theta, most
