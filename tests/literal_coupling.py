"""The coupling test as docs/coupling-test.md states it, one scan, edge and permutation at a time.

It imports nothing from fconn. Scans are (volumes, regions) arrays, 2 s apart, NaN where censored.
"""

from itertools import combinations

import networkx as nx
import numpy as np
from scipy import linalg, stats
from scipy.ndimage import gaussian_filter1d

SHARES = {"steady": 0.6, "delayed": 0.15, "changing": 0.25}


def z_scored(x):
    return (x - np.nanmean(x, axis=-2, keepdims=True)) / np.nanstd(x, axis=-2, keepdims=True)


def fitted(columns, y):
    return columns @ np.linalg.lstsq(columns, y, rcond=1e-9)[0]


def hat(columns):
    return columns @ np.linalg.pinv(columns, rtol=1e-9)


def lagged(a, b, h):
    return np.nanmean([a[t] * b[t + h] for t in range(len(a)) if 0 <= t + h < len(a)])


def weights(x):
    """Step 3."""
    result = []
    for scan in x:
        seen = scan[~np.isnan(scan[:, 0])]
        count, p = seen.shape
        if p >= 30:
            rho = [np.mean([lagged(a, a, h) for a in scan.T]) for h in range(1, 6)]
            gaussian = p**2 + 2 * np.sum(np.corrcoef(seen.T) ** 2)
            kurtosis = max(np.mean(np.sum(seen**2, axis=1) ** 2) / gaussian, 0.5)
            count /= (1 + 2 * np.sum(np.square(rho))) * kurtosis
        result.append(count)
    return np.minimum(result / np.median(result), 2)


def responding(x, columns):
    """Each region's share of variance in the mean curves, if that counts as a response."""
    h, filled, counts = hat(columns), np.nan_to_num(x), np.sum(~np.isnan(x[:, :, 0]), axis=1)
    chance, shares = np.diag(h) @ counts, []
    for curves in filled.transpose(2, 0, 1):
        total = np.sum(h * (curves @ curves.T))
        spectrum = np.mean(np.abs(np.fft.fft(curves)) ** 2, axis=0) / x.shape[1]
        scale = 2 * np.sum((h - np.diag(np.diag(h))) ** 2) * np.sum(spectrum**2) / chance
        share = (total - chance) / (counts.sum() - chance)
        is_clear = stats.gamma.sf(total, chance / scale, scale=scale) < 0.001 / x.shape[2]
        shares.append(share * (is_clear and share >= 0.02))
    return np.array(shares)


def without_response(x, columns, sides):
    """Step 1: the curves less their mean curves, and whether there was a response."""
    seen, means = ~np.isnan(x[:, :, 0]), np.zeros_like(x)
    for t, present in enumerate(seen.T):
        means[present, t] = fitted(columns[present], x[present, t])
    courses, energy, found = [], 0, np.zeros(x.shape[2], bool)
    for index, who in enumerate([np.ones(len(x), bool), *(sides == s for s in set(sides))]):
        own = linalg.orth(np.ones((who.sum(), 1)) if index else columns)
        shares = responding(x[who], own) * ~found
        found = found if index else shares > 0
        courses += list(np.einsum("ir,itj->rjt", own, np.nan_to_num(x[who][..., shares > 0])))
        energy += shares.sum() * seen[who].sum()
    if not energy:
        return z_scored(x - means), False
    _, sizes, axes = np.linalg.svd(np.vstack(courses), full_matrices=False)
    count = min(1 + np.sum(np.cumsum(sizes**2) < 0.8 * energy), 4, max(1, x.shape[1] // 30))
    shapes = np.c_[axes[:count].T, np.gradient(axes[:count].T, axis=0), np.ones(x.shape[1])]
    left = x.copy()
    for scan, mean, present in zip(left, means, seen, strict=True):
        scan -= np.nansum(scan * mean) / np.sum(mean**2) * mean
        scan[present] -= fitted(shapes[present], scan[present])
    return z_scored(left), True


def levelled(left, effect, sides):
    """Each curve over its modelled standard deviation."""
    n, n_times, _ = left.shape
    columns, seen = np.c_[np.ones(n), effect], ~np.isnan(left[:, :, 0])
    width = 200 * columns.shape[1] / (2 * np.sqrt(np.pi) * n)
    kernel = gaussian_filter1d(np.eye(n_times), width, mode="constant")
    squares, variance = np.nan_to_num(left**2).reshape(n * n_times, -1), np.empty_like(left)
    for t in range(n_times):
        w, rows = (seen * kernel[t]).ravel(), np.repeat(columns, n_times, axis=0)
        slopes = np.linalg.pinv(rows.T * w @ rows) @ (rows.T * w @ squares)
        variance[:, t] = np.maximum(columns @ slopes, 0.2 * (w @ squares) / w.sum())
    return z_scored((left / np.sqrt(variance))[:, window(left, sides)])


def window(left, sides):
    """While half of every group is still scanned, without a filter's transients at either end."""
    ends = np.array([np.flatnonzero(~np.isnan(scan[:, 0]))[-1] + 1 for scan in left])
    end = min(np.sort(ends[sides == side])[np.sum(sides == side) // 2] for side in set(sides))
    variance = np.nanmean(left[:, :end] ** 2, axis=(0, 2))
    usual, reach = np.median(variance), int(0.05 * end)
    bar = max(0.25 * usual, 5 * np.median(np.abs(np.diff(variance, prepend=usual))))
    odd = np.flatnonzero(np.abs(variance - usual) > bar)
    return slice(max(odd[odd < reach], default=-1) + 1, min(odd[odd >= end - reach], default=end))


def changing(curves, j, k):
    """(n, cosines), with the cohort's course standing in for what was censored."""
    n_times = curves.shape[1]
    order = np.arange(1, min(19, n_times // 3) + 1)[:, None]
    waves = np.sqrt(2) * np.cos(np.pi * order * (np.arange(n_times) + 0.5) / n_times)
    values, distortions = [], []
    for a, b in zip(curves[:, :, j], curves[:, :, k], strict=True):
        seen, r = ~np.isnan(a), np.nanmean(a * b)
        own = waves[:, seen]
        values.append(own @ (a * b - r * (a**2 + b**2) / 2)[seen] / seen.sum() / (1 - r**2))
        distortions.append(own @ (own.T - own.mean(axis=1)) / seen.sum())
    shared = np.linalg.pinv(np.mean(distortions, axis=0), rtol=0.05) @ np.mean(values, axis=0)
    return np.array(values) + shared - np.array(distortions) @ shared


def relabelled(effect, nuisance, blocks, count, seed):
    """Step 4: the observed effect, and then each permutation within blocks."""
    residual, draws = effect - fitted(nuisance, effect), np.random.default_rng(seed)
    result = [residual]
    for _ in range(count):
        draw, moved = draws.random(len(effect)), np.empty_like(residual)
        for block in set(blocks):
            members = np.flatnonzero(blocks == block)
            moved[members] = residual[members[np.argsort(draw[members])]]
        result.append(moved)
    return result


def evidence(y, x, nuisance, units, dependence):
    """Step 5, for one set of values and one relabelling, all whitened."""
    (n, rows), q = y.shape, x.shape[1]
    e, full = y - fitted(nuisance, y), hat(np.c_[nuisance, x])
    spread, sizes, factors = 0, [], []
    for unit in set(units):
        g = units == unit
        size = np.sum(x[g] ** 2)
        k = size / (size - np.trace(x[g].T @ full[np.ix_(g, g)] @ x[g])) if size > 1e-12 else 0
        spread += k * np.sum((x[g].T @ (y - full @ y)[g]) ** 2)
        sizes.append(size)
        factors.append(k)
    if dependence is not None:
        spread *= np.trace(x.T @ dependence @ x) / np.sum(np.diag(dependence) @ x**2)
    t, m = np.sum((x.T @ e) ** 2) / spread, n - np.linalg.matrix_rank(nuisance)
    total, squares = np.trace(e.T @ e) ** 2, np.sum((e.T @ e) ** 2)
    f = np.clip(((m + 1) * total - 2 * squares) / (m * squares - total), 1, rows)
    f = np.exp(np.round(50 * np.log(f)) / 50)
    a, k = np.array(sizes), np.array(factors)
    tiers = [
        tier
        for tier in (np.digitize(a / a.max(), [1 / 50, 1 / 5]) == [[0], [1], [2]])
        if tier.any()
    ]
    mass = np.array([a[tier].sum() for tier in tiers])
    v = mass**2 / [np.sum(k[tier] * a[tier] ** 2) for tier in tiers]
    g = (f + (f * q / 2 - 1) / v.sum()) * np.sum(v * np.log1p(t * mass / v))
    return -stats.chi2.logsf(g, f * q)


def calibrated(scores, usable):
    """Step 6."""
    null = np.sort(scores[:, usable][:, :500].ravel())
    if (count := int(0.005 * len(null))) < 50:
        return scores
    start = np.log(200) * np.clip(null[-count - 1] / np.log(200), 0.5, 2)
    excess = np.clip(np.mean(null[-count:] - null[-count - 1]), 0.5, 2)
    return np.where(
        scores < start, scores * np.log(200) / start, np.log(200) + (scores - start) / excess
    )


def share_at_least(null, observed):
    return np.mean(np.ravel(null) >= observed[:, None] - 1e-4 * np.maximum(observed[:, None], 1), 1)


def network_based(passing, edges):
    largest, sizes = [], []
    for column in passing.T:
        graph = nx.Graph([edge for edge, kept in zip(edges, column, strict=True) if kept])
        size = {j: graph.subgraph(c).size() for c in nx.connected_components(graph) for j in c}
        largest.append(max(size.values(), default=0))
        sizes.append([size[j] if kept else 0 for (j, _), kept in zip(edges, column, strict=True)])
    return np.mean(np.array(largest) >= np.array(sizes[0])[:, None], axis=1)


def coupling_test(x, effect, covariates, blocks, count, seed=0, nbs_threshold=0.01):
    """Each kind's own p, and the edges' score, p_fwe and p_nbs in row order; the global p."""
    x, n = z_scored(x), len(x)
    members, sizes = np.eye(blocks.max() + 1)[blocks], np.bincount(blocks)
    units = np.where(sizes[blocks] <= 3, blocks, -1 - np.arange(n))
    mean_model = np.c_[np.ones(n), effect, covariates, members[:, sizes >= 10]]
    is_score = len(np.unique(effect)) > 2
    sides = effect[:, 0] > effect.mean() if is_score else effect @ (1 + np.arange(effect.shape[1]))
    left, is_locked = without_response(x, mean_model, sides)
    plain, on_the_clock = left if is_locked else x, levelled(left, effect, sides)
    edges = list(combinations(range(x.shape[2]), 2))

    root, nuisance = np.sqrt(weights(x))[:, None], np.c_[covariates, members]
    effects = relabelled(effect, nuisance, blocks, count, seed)
    nuisance = root * nuisance
    effects = [linalg.orth(root * e - fitted(nuisance, root * e)) for e in effects]
    usable = [np.sum((effects[0].T @ e) ** 2) < e.shape[1] - 1e-4 for e in effects]

    def scores(values, centred):
        dependence = np.square(np.eye(n) - hat(mean_model)) if centred else None
        each = [
            [evidence(root * y, e, nuisance, units, dependence) for e in effects] for y in values
        ]
        return calibrated(np.array(each), usable)

    steady = [np.arctanh([[lagged(s[:, j], s[:, k], 0)] for s in plain]) for j, k in edges]
    leads = [
        [
            [lagged(s[:, j], s[:, k], h) - lagged(s[:, j], s[:, k], -h) for h in (1, 2, 3)]
            for s in plain
        ]
        for j, k in edges
    ]
    course = np.array([changing(on_the_clock, j, k) for j, k in edges])
    kinds = {
        "steady": scores(steady, is_locked),
        "delayed": scores(np.array(leads), is_locked),
        "changing": np.maximum(scores(course[..., :3], True), scores(course, True)),
    }
    return corrected(kinds, edges, nbs_threshold)


def combined(own, size):
    """An edge's p, from each kind's own against `size` pooled scores."""
    found = [np.sum(stats.false_discovery_control(own[k]) <= 0.05 * s) for k, s in SHARES.items()]
    shares = (30 * np.array(list(SHARES.values())) + found) / (30 + sum(found))
    least = np.min([p / share for p, share in zip(own.values(), shares, strict=True)], axis=0)
    reached = [np.minimum(np.floor(s * least * size + 1e-6) / size, 1) for s in shares]
    return 1 - np.prod(1 - np.array(reached), axis=0)


def corrected(kinds, edges, nbs_threshold):
    """Step 7."""
    handicaps = np.log([1, 0.6 / 0.15, 0.6 / 0.125])
    joint = np.max([s - h for s, h in zip(kinds.values(), handicaps, strict=True)], axis=0)
    own = {}
    for kind, s in kinds.items():
        steps = np.floor(200 * (s[:, :1] - 1e-4 * np.maximum(s[:, :1], 1)))
        own[kind] = np.mean(np.floor(200 * s.ravel()) >= steps, axis=1)
    whole = [joint.max(axis=0), *(s.sum(axis=0) for s in kinds.values())]
    ranks = [share_at_least(s, s) / w for s, w in zip(whole, [1, *SHARES.values()], strict=True)]
    smallest = np.min(ranks, axis=0)
    return {f"p_{kind}": values for kind, values in own.items()} | {
        "statistic": joint[:, 0],
        "p_fwe": share_at_least(whole[0], joint[:, 0]),
        "p_nbs": network_based(joint > -np.log(0.6 * nbs_threshold), edges),
        "p_global": np.mean(smallest <= smallest[0] * (1 + 1e-9)),
    }
