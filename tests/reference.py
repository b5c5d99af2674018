"""Literal, slow transcriptions of the formulas. Nothing here uses fconn."""

import numpy as np
from scipy import stats


def hs_norm(surface, grid=None):
    grid = np.linspace(0, 1, surface.shape[-1]) if grid is None else grid
    total = np.trapezoid(surface**2, grid)
    return np.sqrt(total if surface.ndim == 1 else np.trapezoid(total, grid))


def sup_norm(surface):
    return np.abs(surface).max()


def threshold_block(block, level, rule, norm=hs_norm):
    size = norm(block)
    if size <= level:
        return 0 * block
    if rule == "hard" or (rule == "scad" and size > 3.7 * level):
        return block
    if rule == "soft" or (rule == "scad" and size < 2 * level):
        return block * (1 - level / size)
    if rule == "scad":
        return block * ((3.7 - 1) - 3.7 * level / size) / (3.7 - 2)
    return block * (1 - level**4 / size**4)


def sample_moments(values, j, k):
    """Sigma and Theta of one pair."""
    n = len(values)
    x, y = (values[:, :, r] - values[:, :, r].mean(axis=0) for r in (j, k))
    products = x[:, :, None] * y[:, None, :]
    sigma = products.sum(axis=0) / (n - 1)
    return sigma, ((products - sigma) ** 2).sum(axis=0) / n


def censored_moments(values, j, k):
    x, y = (values[:, :, r] - np.nanmean(values[:, :, r], axis=0) for r in (j, k))
    sigma, theta = np.zeros((2, x.shape[1], x.shape[1]))
    for u, v in np.ndindex(sigma.shape):
        products = x[:, u] * y[:, v]
        products = products[~np.isnan(products)]
        both, at_u, at_v = len(products), np.isfinite(x[:, u]).sum(), np.isfinite(y[:, v]).sum()
        divisor = both * (1 - 1 / at_u - 1 / at_v + both / (at_u * at_v))
        sigma[u, v] = products.sum() / divisor if divisor > 1e-9 else 0
        theta[u, v] = np.mean((products - sigma[u, v]) ** 2) if both >= 4 else 0
    return sigma, theta


def lag_profiles(values, j, k, max_lag):
    profiles = []
    for subject in values:
        x, y = (subject[:, r] - np.nanmean(subject[:, r]) for r in (j, k))
        profiles.append(
            [
                np.nanmean([x[t] * y[t + lag] for t in range(len(x)) if 0 <= t + lag < len(x)])
                for lag in range(-max_lag, max_lag + 1)
            ]
        )
    return np.array(profiles)


def standardized(sigma, theta):
    return np.divide(sigma, np.sqrt(theta), out=np.zeros_like(sigma), where=theta > 0)


def estimate(sigma, theta, level, rule, method, norm=hs_norm):
    if method == "universal":
        return threshold_block(sigma, level, rule, norm)
    return np.sqrt(theta) * threshold_block(standardized(sigma, theta), level, rule, norm)


def cv_errors(moments, p, splits, levels, rule, method, norm=hs_norm):
    """`moments(subjects, j, k)` gives Sigma and its variance factor."""
    errors = np.zeros(len(levels))
    for train, test in splits:
        for j, k in np.ndindex(p, p):
            (sigma, theta), held_out = moments(train, j, k), moments(test, j, k)[0]
            for index, level in enumerate(levels):
                fitted = sigma if j == k else estimate(sigma, theta, level, rule, method, norm)
                errors[index] += hs_norm(fitted - held_out) ** 2
    return errors / len(splits)


def kernel(x, h, name):
    if name == "gaussian":
        return np.exp(-((x / h) ** 2) / 2) / np.sqrt(2 * np.pi) / h
    return 0.75 * np.maximum(1 - (x / h) ** 2, 0) / h


def raw_pairs(values, times, j, k):
    """Per subject, the U, V and product of each pair; `values[i][j]` is one curve."""
    pairs = []
    for curves, stamps in zip(values, times, strict=True):
        u, v = np.meshgrid(stamps[j], stamps[k], indexing="ij")
        used = ~np.eye(len(u), dtype=bool) if j == k else np.ones(u.shape, dtype=bool)
        pairs.append((u[used], v[used], np.outer(curves[j], curves[k])[used], 1.0))
    return pairs


def binned_pairs(values, times, j, k, grid):
    """The same after sharing each pair among the four grid points around it."""
    pairs, step = [], grid[1] - grid[0]
    at_u, at_v = (axis.ravel() for axis in np.meshgrid(grid, grid, indexing="ij"))
    for u, v, product, _ in raw_pairs(values, times, j, k):
        share = np.maximum(1 - np.abs(u[:, None] - at_u) / step, 0)
        share = share * np.maximum(1 - np.abs(v[:, None] - at_v) / step, 0)
        pairs.append((at_u, at_v, product @ share, share.sum(axis=0)))
    return pairs


def least_squares_surface(pairs, grid, h, name):
    u, v, product = (np.concatenate([pair[part] for pair in pairs]) for part in range(3))
    surface = np.zeros((len(grid), len(grid)))
    for a, b in np.ndindex(surface.shape):
        root = np.sqrt(kernel(u - grid[a], h, name) * kernel(v - grid[b], h, name))
        design = np.column_stack([np.ones_like(u), u - grid[a], v - grid[b]])
        surface[a, b] = np.linalg.lstsq(design * root[:, None], product * root)[0][0]
    return surface


def smoothed_moments(pairs, counts_j, counts_k, grid, h, name):
    """The smoother and Psi by the paper's double sums."""
    a, b = np.asarray(counts_j, dtype=float), np.asarray(counts_k, dtype=float)
    rate = np.sum(a * b) ** 2 / np.sum(a * b / h**2 + a**2 * b / h + a * b**2 / h + a**2 * b**2)
    sigma, psi = np.zeros((2, len(grid), len(grid)))
    for r, c in np.ndindex(sigma.shape):
        own_s, own_t = [], []
        for u, v, product, count in pairs:
            du, dv = u - grid[r], v - grid[c]
            g = kernel(du, h, name) * kernel(dv, h, name)
            terms = [g, g * du, g * dv, g * du**2, g * du * dv, g * dv**2]
            own_s.append([np.sum(term * count) for term in terms])
            own_t.append([np.sum(term * product) for term in terms[:3]])
        own_s, own_t = np.array(own_s), np.array(own_t)
        s00, s10, s01, s20, s11, s02 = own_s.sum(axis=0)
        w = np.array([s20 * s02 - s11**2, -(s10 * s02 - s01 * s11), s10 * s11 - s01 * s20])
        w /= w[0] * s00 + w[1] * s10 + w[2] * s01
        sigma[r, c] = np.sum(own_t @ w)
        psi[r, c] = rate * np.sum(((own_t - sigma[r, c] * own_s[:, :3]) @ w) ** 2)
    return sigma, psi


def u_centred(gram):
    n = len(gram)
    off = gram - np.diag(np.diag(gram))
    rows = off.sum(axis=0)
    centred = off - rows / (n - 2) - rows[:, None] / (n - 2) + off.sum() / ((n - 1) * (n - 2))
    return centred - np.diag(np.diag(centred))


def gram(values, j):
    x = values[:, :, j]
    return np.trapezoid(x[:, None] * x[None], np.linspace(0, 1, x.shape[1]))


def component_scores(values, train, subjects, share):
    """Scores of `subjects` (n, p, M) on the basis of `train`, that basis, and regions' sizes."""
    n, n_times, _ = values[train].shape
    w = np.trapezoid(np.eye(n_times), np.linspace(0, 1, n_times))

    def centred(some):
        return values[some] - np.nanmean(values[some], axis=0)

    sizes = np.sqrt(np.nansum(centred(train) ** 2 * w[:, None], axis=(0, 1)) / (n - 1))
    x, y = (centred(some) / sizes * np.sqrt(w)[:, None] for some in (train, subjects))
    observed = n * np.nanmean(np.einsum("iuj,ivj->iuv", x, x), axis=0)
    variances, axes = np.linalg.eigh(observed)
    ridge = max(-variances[0], 1e-6 * variances[-1])
    prior = axes @ np.diag(np.maximum(variances, 0) + ridge) @ axes.T
    share_seen = np.mean(~np.isnan(x))
    for curves in (*x, *y):
        gaps = np.isnan(curves[:, 0])
        curves[gaps] = prior[gaps][:, ~gaps] @ np.linalg.solve(
            prior[~gaps][:, ~gaps], curves[~gaps]
        )
    variances, axes = np.linalg.eigh(np.einsum("iuj,ivj->uv", x, x))
    variances, axes = variances[::-1], axes[:, ::-1]
    size = 1 + np.argmax(np.cumsum(variances) >= share * variances.sum())
    gains = np.sqrt(np.clip(np.diag(axes.T @ observed @ axes) / variances, 1, 1 / share_seen))
    scores = np.einsum("iuj,ul->ijl", y, axes * gains)[:, :, :size]
    return scores - scores.mean(axis=0), axes[:, :size] / np.sqrt(w)[:, None], sizes


def score_products(scores):
    """(n, p, p, M, M), each cell's covariance, and its variance between unconnected regions."""
    n, products = len(scores), np.einsum("ijl,ikm->ijklm", scores, scores)
    return products, products.sum(axis=0) / (n - 1), n * (products**2).sum(axis=0) / (n - 1) ** 3


def filter_cells(cells, noise, kinds):
    """The statistics and shrunk cells of (p, p, cells); kind 0 is between two components."""
    p = len(cells)
    ratios, n_pairs = cells**2 / noise, p * (p - 1) / 2
    measured = ratios[~np.eye(p, dtype=bool)].mean(axis=0) - 1
    freedom = n_pairs * np.where(kinds == 0, 2, 1)
    stands_out = stats.chi2.sf((measured + 1) * freedom, freedom) < 0.05 / len(kinds)
    r, size = measured.copy(), int(np.sqrt(np.sum(kinds < 2)))
    octaves = [{(a + 1).bit_length(), (b + 1).bit_length()} for a, b in np.ndindex(size, size)]
    octaves = np.array([*octaves, None][: len(kinds)])
    for cell in np.flatnonzero(~stands_out):
        rest = measured[~stands_out & (kinds == kinds[cell]) & (octaves == octaves[cell])]
        r[cell] = max(rest.mean(), np.sqrt(2 / n_pairs / len(rest)))
    w = r / (1 + r)
    spread, excess = np.sqrt(2 * np.sum(w**2)), np.sum(w * (ratios - 1), axis=-1)
    a = np.maximum(excess, 3 * spread)[..., None] / np.sum(w * r)
    return np.log(1 + np.exp(excess / spread)), cells * a * r / (1 + a * r)


def shrunk(values, train, test):
    """Statistics, and the shrunk and the held-out blocks, as (p, p, T, T)."""
    scores, functions, sizes = component_scores(values, train, train, 0.999)
    n, p, size = scores.shape
    products, cells, noise = score_products(scores)
    flat = (part.reshape(p, p, -1) for part in (cells, noise))
    statistic, estimate = filter_cells(*flat, np.eye(size).ravel())
    estimate, own = estimate.reshape(cells.shape), np.diag_indices(p)
    variance = np.mean((products - cells) ** 2, axis=0)[own].mean(axis=0) / (n - 1)
    signal = np.maximum(np.mean(cells[own] ** 2, axis=0) - variance, 0)
    estimate[own] = cells[own] * signal / (signal + variance)
    held_out = score_products(component_scores(values, train, test, 0.999)[0])[1]
    units = np.outer(sizes, sizes)[:, :, None, None]
    return statistic, *(functions @ part @ functions.T * units for part in (estimate, held_out))


def precision(values, train, test):
    """The same for direct connections."""
    scores, functions, _ = component_scores(values, train, train, 0.95)
    (n, p, size), deviations = scores.shape, scores.std(axis=0, ddof=1)
    scores, eye, own = scores / deviations, np.eye(size), np.diag_indices(p)

    def moment(some):
        return np.einsum("ijl,ikl->jk", some, some) / (len(some) * size)

    def loss(g):
        total = 0
        for held_out in (np.arange(n) % 3 == fold for fold in range(3)):
            model = (1 - g) * moment(scores[~held_out]) + g * np.eye(p)
            total += np.linalg.slogdet(model)[1]
            total += np.trace(np.linalg.solve(model, moment(scores[held_out])))
        return total

    g, correlation = min(np.geomspace(1e-4, 1, 25), key=loss), moment(scores) * n / (n - 1)
    omega = np.linalg.inv((1 - g) * correlation + g * np.eye(p))
    root = np.sqrt(np.maximum(np.diag(omega), np.diag(2 * omega - omega @ correlation @ omega)))

    def blocks(some):
        products, cells, noise = score_products(omega @ some / root[:, None])
        cells -= 2 * (omega / np.outer(root, root))[:, :, None, None] * eye
        cells[own] = eye
        return products, cells, noise

    def with_shared(matrices, shared):
        return np.dstack([matrices.reshape(p, p, -1), shared])

    products, cells, noise = blocks(scores)
    shared = np.einsum("jkll->jk", cells)[..., None, None] / size
    variance = np.var(np.einsum("ijkll->ijk", products) / size * n / (n - 1), axis=0) / (n - 3)
    variance /= 1 - np.trace((1 - g) * correlation @ omega) / ((n - 1) * size)
    statistic, kept = filter_cells(
        with_shared(cells - shared * eye, shared[..., 0]),
        with_shared(noise * (1 - eye / size), variance),
        np.append(eye, 2),
    )
    estimate = kept[..., :-1].reshape(cells.shape)
    estimate += (kept[..., -1] - np.einsum("jkll->jk", estimate) / size)[..., None, None] * eye
    estimate[own] = eye
    held_out = blocks(component_scores(values, train, test, 0.95)[0] / deviations)[1]
    return statistic, *(functions @ part @ functions.T / size for part in (estimate, held_out))
