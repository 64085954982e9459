"""An independent answer for problems whose curvatures are too far apart for cvxpy: Newton's method in long doubles.

Norms are smoothed, less and less. No objective is evaluated, since its rounding would hide the light strata.
"""

import numpy as np

ROOT2 = np.sqrt(np.longdouble(2))


def gaussian(theta, rows, w):
    """Of a 2 x 2 precision, packed as (a, sqrt(2) b, c)."""
    a, b, c = theta[0], theta[1] / ROOT2, theta[2]
    if a <= 0 or a * c <= b * b:
        return None
    covariance = np.array([[c, -b], [-b, a]]) / (a * c - b * b)
    pack = np.array([[1, 0, 0, 0], [0, 1 / ROOT2, 1 / ROOT2, 0], [0, 0, 0, 1]])
    y = rows[:, :2]
    return pack @ ((y.T * w) @ y - w.sum() * covariance).ravel(), w.sum() * pack @ np.kron(
        covariance, covariance
    ) @ pack.T


def poisson(theta, rows, w):
    events = w @ rows[:, 2]
    return None if theta[0] <= 0 else (w.sum() - events / theta, events / theta[None] ** 2)


def bernoulli(theta, rows, w):
    yes, no = w @ rows[:, 3], w @ (1 - rows[:, 3])
    if not 0 < theta[0] < 1:
        return None
    return no / (1 - theta) - yes / theta, (yes / theta**2 + no / (1 - theta) ** 2)[None]


def squared(theta, rows, w):
    x = np.c_[rows[:, :2], np.ones(len(rows))]
    return 2 * x.T @ (w * (x @ theta - rows[:, 4])), 2 * (x.T * w) @ x


def logistic(theta, rows, w):
    x = np.c_[rows[:, :2], np.ones(len(rows))]
    p, q = 1 / (1 + np.exp(-x @ theta)), 1 / (1 + np.exp(x @ theta))
    return x.T @ (w * np.where(rows[:, 3], -q, p)), (x.T * w * p * q) @ x


def log_linear(theta, rows, w):
    x = np.c_[rows[:, :2], np.ones(len(rows))]
    means = rows[:, 6] * np.exp(x @ theta)
    return x.T @ (w * (means - rows[:, 2])), (x.T * w * means) @ x


def binomial(theta, rows, w):
    x = np.c_[rows[:, :2], np.ones(len(rows))]
    p = 1 / (1 + np.exp(-x @ theta))
    return x.T @ (w * (rows[:, 6] * p - rows[:, 2])), (x.T * w * rows[:, 6] * p * (1 - p)) @ x


def huber(theta, rows, w):
    x = np.c_[rows[:, :2], np.ones(len(rows))]
    r = x @ theta - rows[:, 4]
    return 2 * x.T @ (w * np.clip(r, -1, 1)), 2 * (x.T * w * (np.abs(r) < 1)) @ x


def quantile(theta, rows, w, smoothing=1e-4):
    """At the level 0.7, with the kink rounded off."""
    x = np.c_[rows[:, :2], np.ones(len(rows))]
    r = x @ theta - rows[:, 4]
    roots = np.sqrt(r * r + smoothing**2)
    return x.T @ (w * (r / roots / 2 - 0.2)), (x.T * w * smoothing**2 / roots**3 / 2) @ x


def categorical(theta, rows, w):
    p, counts = np.exp(theta) / np.exp(theta).sum(), w @ np.eye(3)[rows[:, 5].astype(int)]
    return w.sum() * p - counts, w.sum() * (np.diag(p) - np.outer(p, p))


def norm(x, smoothing, entrywise, stretch):
    if entrywise:
        roots = np.sqrt(x * x + smoothing**2)
        return stretch * x / roots, np.diag(stretch * smoothing**2 / roots**3)
    root = np.sqrt(x @ x + smoothing**2)
    return x / root, (np.eye(len(x)) - np.outer(x, x) / root**2) / root


def derivatives(theta, loss, groups, edges, coupling, smoothing):
    count, size = theta.shape
    gradient, hessian = np.zeros_like(theta), np.zeros((count, size, count, size), theta.dtype)
    stretch = np.array([1, ROOT2, 1]) if loss is gaussian else np.ones(size)
    for k, (rows, w) in groups.items():
        if (own := loss(theta[k], rows, w)) is None:
            return None
        gradient[k], hessian[k, :, k] = own
    hessian[0, :, 0] += loss is categorical  # nothing else fixes a constant added to all logits
    if isinstance(edges, np.ndarray):  # a quadratic coupling ‖edges theta‖² / 2
        return gradient.ravel() + edges @ theta.ravel() @ edges, hessian.reshape(theta.size, -1) + edges.T @ edges
    for i, j, w in edges:
        d = theta[i] - theta[j]
        g, h = (d, np.eye(size)) if coupling == "laplacian" else norm(d, smoothing, coupling == "l1", stretch)
        gradient[[i, j]] += [w * g, -w * g]
        for a, b in ((i, j), (j, i)):
            hessian[a, :, a] += w * h
            hessian[a, :, b] -= w * h
    return gradient.ravel(), hessian.reshape(theta.size, -1)


def eliminate(matrix, right):
    """NumPy has no solver for long doubles."""
    table = np.c_[matrix + 1e-18 * np.diag(np.diag(matrix)), right]
    for i in range(len(table)):
        row = table[i] / table[i, i]
        table -= np.outer(table[:, i], row)
        table[i] = row
    return table[:, -1]


def optimum(start, *problem):
    """From a (strata, size) point inside the domain. `problem` is the loss, each stratum's rows, edges and coupling."""
    theta = start.astype(np.longdouble)
    for smoothing in np.abs(start).mean() * (np.ones(1) if problem[-1] == "laplacian" else np.logspace(-2, -6, 5)):
        for _ in range(300):
            gradient, hessian = derivatives(theta, *problem, smoothing)
            step, length = -eliminate(hessian, gradient), 1.0
            # A constant added to a stratum's logits changes nothing, and under l1 need not be unique.
            moved = np.ptp(step.reshape(theta.shape), axis=1) if problem[0] is categorical else np.abs(step)
            if moved.max() < 1e-6 * smoothing:
                break
            while length > 1e-9:
                found = derivatives(theta + length * step.reshape(theta.shape), *problem, smoothing)
                if found is not None and found[0] @ step <= -0.3 * gradient @ step:
                    break
                length /= 2
            theta += length * step.reshape(theta.shape)
    assert moved.max() < 1e-5 * np.abs(start).mean(), "the reference has not converged"
    return theta.astype(float)
