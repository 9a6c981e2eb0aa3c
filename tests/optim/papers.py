"""Decentralized methods as their papers print them, in NumPy: the oracle for torchdec's optimizers.

Nothing here shares code with torchdec, and closeness to the page wins over speed and numerical range.

Rows of x are agents. A method is a generator, ``method(problem, W, **params)``, that yields its output
[agents, d] after each iteration, forever. An iteration consumes one gradient. ``W(t)`` is the dense mixing matrix
of draw t; iteration t, from 0, uses draw t for all its products. ``problem`` has:

    x0                  the start, [agents, d], with equal rows
    grad(x)             row i is the gradient of f_i at row i of x
    prox(x, step)       the regulariser's proximal map, row by row
    subgradient(x)      the regulariser's subgradient; zeros for none or for a constraint
    project(x)          the projection on the constraint, if there is one
    rows                the number of data rows an agent holds
    row_grad(i, j, xi)  the gradient of f_ij at xi; f_i is the mean over j
    batch(t)            the rows drawn for iteration t, [agents, b], with replacement
    refresh(t)          loopless SVRG's coins, [agents]
    coin(t)             whether iteration t communicates

The papers:

    Ye, Luo, Zhou and Zhang, Multi-consensus decentralized accelerated gradient descent (Mudag)
    Ye, Xiong and Zhang, PMGT-VR: a decentralized proximal-gradient algorithmic framework with variance reduction
    Song, Shi, Pu and Yan, Provably accelerated decentralized gradient methods over unbalanced directed graphs (APD)
    Liu et al., Decentralized composite optimization in stochastic networks: a dual averaging approach (DDA)
    Guo, Shi, Xu and Cao, Local adapt-then-combine algorithms for distributed nonsmooth optimization (FlexATC)
"""

import numpy as np


def _count(start=0):
    while True:
        yield start
        start += 1


# Mixing


def polynomial(W, rounds=1, acceleration=None):
    """The matrix that `rounds` exchanges over the matrix W apply."""
    if acceleration is None:
        return np.linalg.matrix_power(W, rounds)
    if acceleration == "fastmix":
        # Ye, Xiong and Zhang, Algorithm 4, with exactly K exchanges: the listing loops K + 1 times.
        lambda_2 = np.sort(np.abs(np.linalg.eigvalsh(W)))[-2]
        root = np.sqrt(1 - lambda_2**2)
        eta = (1 - root) / (1 + root)
        P = P_old = np.eye(len(W))
        for _ in range(rounds):
            P, P_old = (1 + eta) * W @ P - eta * P_old, P
        return P
    if acceleration == "chebyshev":
        eigenvalues, U = np.linalg.eigh(W)
        low, high = eigenvalues[0], eigenvalues[-2]
        if high - low < 1e-12:  # the limit as the interval shrinks to a point, as on a complete graph
            values = ((eigenvalues - high) / (1 - high)) ** rounds
        else:
            T = np.polynomial.Chebyshev.basis(rounds, domain=[low, high])
            values = T(eigenvalues) / T(1.0)
        values[-1] = 1.0  # T is steep here, and would magnify the rounding of the eigenvalue 1
        return U @ np.diag(values) @ U.T
    raise ValueError(f"unknown acceleration {acceleration!r}")


def shifted(P, floor=0.0):
    """The symmetric P, moved towards the identity just enough that no eigenvalue is below `floor`."""
    lambda_min = np.linalg.eigvalsh(P)[0]
    if lambda_min >= floor:
        return P
    eye = np.eye(len(P))
    theta = (1 - floor) / (1 - lambda_min)
    return eye - theta * (eye - P)


def _mixing(W, t, rounds, acceleration):
    """The matrix of the t-th communicating iteration. Plain rounds take a draw each; acceleration needs a fixed W."""
    P = W(t * rounds)
    if acceleration is not None:
        return polynomial(P, rounds, acceleration)
    for k in range(1, rounds):
        P = W(t * rounds + k) @ P
    return P


# Gradient estimators: each returns the function (t, x) -> v, to be called once for each t in turn


def _full(problem):
    return lambda t, x: problem.grad(x)


def _saga(problem):
    """Ye, Xiong and Zhang, (14), averaged over the batch. phi[i, j] is where row j's gradient was last taken."""
    phi = np.repeat(problem.x0[:, None, :], problem.rows, axis=1)

    def estimate(t, x):
        v = np.zeros(x.shape)
        for i, batch in enumerate(problem.batch(t)):
            table = np.array([problem.row_grad(i, j, phi[i, j]) for j in range(problem.rows)])
            v[i] = np.mean([problem.row_grad(i, j, x[i]) - table[j] for j in batch], axis=0) + table.mean(axis=0)
            phi[i, batch] = x[i]
        return v

    return estimate


def _anchored(problem, t, x, w):
    """Ye, Xiong and Zhang, (15), averaged over the batch: the SVRG estimate at x with the snapshot w."""
    differences = [
        np.mean([problem.row_grad(i, j, x[i]) - problem.row_grad(i, j, w[i]) for j in batch], axis=0)
        for i, batch in enumerate(problem.batch(t))
    ]
    return np.array(differences) + problem.grad(w)


def _lsvrg(problem):
    """An agent whose coin comes up moves its snapshot to x after the estimate."""
    w = problem.x0

    def estimate(t, x):
        nonlocal w
        v = _anchored(problem, t, x, w)
        w = np.where(problem.refresh(t)[:, None], x, w)
        return v

    return estimate


def _svrg(problem, period):
    """Every `period` iterations all agents move their snapshots to x before the estimate."""
    w = problem.x0

    def estimate(t, x):
        nonlocal w
        if t % period == 0:
            w = x
        return _anchored(problem, t, x, w)

    return estimate


# Gossip and gradient tracking


def gossip(problem, W, *, lr, rounds=1, acceleration=None):
    """Adapt-then-combine gradient descent. The push-sum weights v stay at 1 where W is doubly stochastic."""
    x = problem.x0
    v = np.ones((len(x), 1))
    draw = 0
    for t in _count():
        P = np.eye(len(x))
        if problem.coin(t):
            P = _mixing(W, draw, rounds, acceleration)
            draw += 1
        x = problem.prox(P @ (x - lr * problem.grad(x / v)), lr)
        v = P @ v
        yield x / v


def _pmgt(problem, W, estimate, lr, rounds, acceleration):
    """Ye, Xiong and Zhang, Algorithm 1, with push-sum weights that stay at 1 where W is doubly stochastic."""
    x = problem.x0
    weights = np.ones((len(x), 1))
    s = v_old = np.zeros(x.shape)  # the paper starts both at the gradient; only their difference matters
    for t in _count():
        P = _mixing(W, t, rounds, acceleration)
        v = estimate(t, x / weights)
        s = P @ (s + v - v_old)
        x = P @ problem.prox(x - lr * s, lr)
        weights = P @ weights
        v_old = v
        yield x / weights


def gradient_tracking(problem, W, *, lr, rounds=1, acceleration=None):
    """Ye, Xiong and Zhang, Algorithm 1, with exact local gradients."""
    yield from _pmgt(problem, W, _full(problem), lr, rounds, acceleration)


def pmgt_saga(problem, W, *, lr, rounds=1, acceleration=None):
    """Ye, Xiong and Zhang, Algorithm 2."""
    yield from _pmgt(problem, W, _saga(problem), lr, rounds, acceleration)


def pmgt_lsvrg(problem, W, *, lr, rounds=1, acceleration=None):
    """Ye, Xiong and Zhang, Algorithm 3."""
    yield from _pmgt(problem, W, _lsvrg(problem), lr, rounds, acceleration)


def _gt_vr(problem, W, estimate, lr):
    x = problem.x0
    y = v = estimate(0, x)
    for t in _count():
        P = W(t)
        x = P @ x - lr * y
        yield x
        v, v_old = estimate(t + 1, x), v
        y = P @ y + v - v_old


def gt_saga(problem, W, *, lr):
    """Xin, Khan and Kar, GT-SAGA."""
    yield from _gt_vr(problem, W, _saga(problem), lr)


def gt_svrg(problem, W, *, lr, period):
    """Xin, Khan and Kar, GT-SVRG."""
    yield from _gt_vr(problem, W, _svrg(problem, period), lr)


# FlexATC


def flexatc(problem, W, *, lr, variant="ed", c=0.5, p=1.0, periodic=False, rounds=1, acceleration=None, **own):
    """Guo et al., Algorithm 1, with A and B from Table 2 or `own`. `periodic` has the M and the 1/M of (4)."""
    floor = {"ed": 1 - 1 / c, "gt": 0.0}[variant]  # what I - A² - B ⪰ 0 asks of P's eigenvalues
    if periodic:
        M = int(np.floor(1 / p))
        p = 1 / M
    x = problem.x0
    y = np.zeros(x.shape)
    eye = np.eye(len(x))
    draw = 0
    for k in _count():
        w = x - lr * problem.grad(x)
        theta = (k + 1) % M == 0 if periodic else problem.coin(k)
        if theta:
            unshifted = _mixing(W, draw, rounds, acceleration)
            P = shifted(unshifted, floor)
            draw += 1
            if own:
                A, B = (sum(a * np.linalg.matrix_power(unshifted, k) for k, a in enumerate(own[name])) for name in "AB")
            elif variant == "ed":
                A, B = eye - c * (eye - P), c * (eye - P)
            else:
                A, B = P @ P, (eye - P) @ (eye - P)
            x = problem.prox(A @ (w + y), lr)
            y = y - p * B @ (w + y)
        else:
            x = problem.prox(w + y, lr)
        yield x


def nids(problem, W, *, lr):
    """Li, Shi and Yan, NIDS with the matrix (I + W)/2, except that the first iteration mixes too.

    Without a regulariser this gives FlexATC's iterates. With one it shares only their limit, because FlexATC also
    mixes the term z - x.
    """
    eye = np.eye(len(problem.x0))
    z = x = x_old = problem.x0
    g_old = np.zeros(x.shape)
    for k in _count():
        g = problem.grad(x)
        z = z - x + (eye + W(k)) / 2 @ (2 * x - x_old - lr * (g - g_old))
        x, x_old, g_old = problem.prox(z, lr), x, g
        yield x


# Mudag


def mudag(problem, W, *, lr, mu, rounds=1, acceleration=None):
    """Ye, Luo, Zhou and Zhang, Algorithm 1."""
    alpha = np.sqrt(mu * lr)
    x = y = y_old = problem.x0
    g_old = np.zeros(x.shape)  # with y_old = x, this makes line 6 into line 3 at t = 0
    for t in _count():
        P = _mixing(lambda draw: shifted(W(draw)), t, rounds, acceleration)
        g = problem.grad(y)
        x, x_old = P @ (y + (x - y_old) - lr * (g - g_old)), x
        y, y_old, g_old = x + (1 - alpha) / (1 + alpha) * (x - x_old), y, g
        yield x


def prox_mudag(problem, W, *, lr, mu, rounds=1, acceleration=None):
    """Ye, Luo, Zhou and Zhang, Algorithm 3."""
    alpha = np.sqrt(mu * lr)
    x = y = problem.x0
    s = g = problem.grad(y)
    for t in _count():
        P = _mixing(lambda draw: shifted(W(draw)), t, rounds, acceleration)
        x, x_old = problem.prox(y - lr * s, lr), x
        yield x
        y = P @ (x + (1 - alpha) / (1 + alpha) * (x - x_old))
        g, g_old = problem.grad(y), g
        s = P @ (s + g - g_old)


# Directed graphs


def _apd(problem, W, lr, alpha, c, beta):
    """Song, Shi, Pu and Yan, (3.3), for a function alpha(k), with the tau_{k+1} of (4.1c) for (3.3d)'s tau_k."""
    X = Z = problem.x0
    v = np.ones((len(X), 1))
    G = g = problem.grad(X / v)
    for k in _count():
        C = W(k)
        tau = c / alpha(k + 1)
        v = C @ v
        Y = C @ (X - lr * G)
        Z = C @ ((1 - beta) * Z + beta * X - alpha(k) * lr * G)
        X = (1 - tau) * Y + tau * Z
        yield Y / v
        g, g_old = problem.grad(X / v), g
        G = C @ G + g - g_old


def apd(problem, W, *, lr, c=0.25, w1=0.01):
    """Song, Shi, Pu and Yan, Algorithm 3.1, Option I."""
    yield from _apd(problem, W, lr, lambda k: 1 + w1 * k, c, beta=0.0)


def apd_sc(problem, W, *, lr, mu, alpha=5.0, c=0.25, beta=None):
    """Song, Shi, Pu and Yan, Algorithm 3.1, Option II, by default with the beta of Remark 3.2."""
    tau = c / alpha
    yield from _apd(problem, W, lr, lambda k: alpha, c, beta=beta or min(lr * alpha * mu / 2, tau / 2))


def push_diging(problem, W, *, lr):
    """Push-DIGing, as in Song, Shi, Pu and Yan, (3.2)."""
    X = problem.x0
    v = np.ones((len(X), 1))
    G = g = problem.grad(X / v)
    for k in _count():
        C = W(k)
        v = C @ v
        X = C @ (X - lr * G)
        yield X / v
        g, g_old = problem.grad(X / v), g
        G = C @ G + g - g_old


def subgradient_push(problem, W, *, lr):
    """Nedić and Olshevsky's Subgradient-Push, with the subgradient taken before the exchange rather than after."""
    X = problem.x0
    v = np.ones((len(X), 1))
    for k in _count(1):
        C = W(k - 1)
        X = C @ X - lr / np.sqrt(k) * (problem.grad(X / v) + problem.subgradient(X / v))
        v = C @ v
        yield X / v


# Dual averaging, and the methods its paper compares with


def dda(problem, W, *, lr, mu=0.0, averaged=False):
    """Liu et al., Algorithm 1, with d(x) = |x - x0|²/2. For mu > 0, a and z grow until they overflow."""
    x = problem.x0
    a, A = lr, 0.0
    z = total = np.zeros(x.shape)
    s = h = problem.grad(x) - mu * x
    for t in _count(1):
        P = W(t - 1)
        a = a / (1 - lr * mu)
        A = A + a
        z = P @ (z + a * s)  # (11a)
        x = problem.prox((problem.x0 - z) / (1 + mu * A), A / (1 + mu * A))  # (12)
        total = total + a * x
        yield total / A if averaged else x
        h, h_old = problem.grad(x) - mu * x, h
        s = P @ s + h - h_old  # (11b)


def pg_extra(problem, W, *, lr):
    """Shi, Ling, Wu and Yin's PG-EXTRA, as in Liu et al., Section V."""
    eye = np.eye(len(problem.x0))
    x = problem.x0
    g = problem.grad(x)
    z = W(0) @ x - lr * g
    for t in _count(1):
        x, x_old = problem.prox(z, lr), x
        yield x
        g, g_old = problem.grad(x), g
        z = z - x + (eye + W(t)) / 2 @ (2 * x - x_old) - lr * (g - g_old)


def p2d2(problem, W, *, lr, alpha=0.5):
    """Alghunaim, Yuan and Sayed's P2D2, as in Liu et al., Section V."""
    eye = np.eye(len(problem.x0))
    z = x = x_old = problem.x0
    g_old = np.zeros(x.shape)
    for t in _count():
        B = (eye - W(t)) / 2
        g = problem.grad(x)
        z = (eye - alpha * B) @ z + (eye - B) @ (x - x_old) - lr * (g - g_old)
        x, x_old, g_old = problem.prox(z, lr), x, g
        yield x


def dsm(problem, W, *, lr):
    """The distributed subgradient method, as in Liu et al., Section V. It takes no constraint."""
    x = problem.x0
    for t in _count():
        r = problem.grad(x) + problem.subgradient(x)
        x = W(t) @ x - lr / np.sqrt(t + 1) * r
        yield x


def classic_dda(problem, W, *, lr):
    """Conventional decentralized dual averaging, as in Liu et al., Section V, with d(x) = |x - x0|²/2."""
    x = problem.x0
    z = np.zeros(x.shape)
    for t in _count():
        r = problem.grad(x) + problem.subgradient(x)
        z = W(t) @ z + r
        x = problem.project(problem.x0 - lr / np.sqrt(t + 1) * z)
        yield x


# Other accelerated methods


def acc_dngd(problem, W, *, lr, mu):
    """Qu and Li, Acc-DNGD-SC."""
    alpha = np.sqrt(mu * lr)
    v = y = problem.x0
    s = g = problem.grad(y)
    for t in _count():
        P = W(t)
        x = P @ y - lr * s
        v = (1 - alpha) * P @ v + alpha * P @ y - lr / alpha * s
        y = (x + alpha * v) / (1 + alpha)
        yield x
        g, g_old = problem.grad(y), g
        s = P @ s + g - g_old


def apm_c(problem, W, *, lr, mu, beta, inner):
    """Li, Fang, Yin and Lin, APM-C for strongly convex problems, with L = 1/lr and beta = beta_0/L.

    Iteration k, from 1, makes ceil(inner k theta / sqrt(1 - lambda_2)) accelerated exchanges.
    """
    L = 1 / lr
    theta = np.sqrt(mu / L)
    x = x_old = problem.x0
    for k in _count(1):
        P = shifted(W(k - 1))
        lambda_2 = np.linalg.eigvalsh(P)[-2]
        T = int(np.ceil(inner * k * theta / np.sqrt(1 - lambda_2)))
        vartheta = (1 - theta) ** (k + 1)
        y = x + (L * theta - mu) / (L - mu) * (1 - theta) / theta * (x - x_old)
        z = y - problem.grad(y) / L
        x, x_old = (vartheta * z + beta * polynomial(P, T, "fastmix") @ z) / (vartheta + beta), x
        yield x


# Centralised references, which ignore W


def allreduce(problem, W, *, lr):
    """Proximal gradient descent on the mean gradient."""
    x = problem.x0
    while True:
        x = problem.prox(x - lr * problem.grad(x).mean(axis=0), lr)
        yield x


def local_steps(problem, W, *, lr, period, outer_lr=1.0, outer_momentum=0.7):
    """DiLoCo's Algorithm 1, with proximal gradient descent inside."""
    x = anchor = problem.x0
    m = 0
    for t in _count():
        x = x - lr * problem.grad(x)
        if (t + 1) % period == 0:
            change = (anchor - x).mean(axis=0)
            m = outer_momentum * m + change
            x = anchor = anchor - outer_lr * (change + outer_momentum * m)
        x = problem.prox(x, lr)
        yield x


def agd(problem, W, *, lr, mu=0.0):
    """Nesterov's accelerated proximal gradient descent on the mean gradient."""
    alpha = np.sqrt(mu * lr)
    x = y = problem.x0
    for k in _count():
        momentum = (1 - alpha) / (1 + alpha) if mu > 0 else k / (k + 3)
        x, x_old = problem.prox(y - lr * problem.grad(y).mean(axis=0), lr), x
        y = x + momentum * (x - x_old)
        yield x
