"""Small-sample inference with the whole hat matrix written out. No code of the package."""

import numpy as np
from scipy.optimize import nnls


def power(matrix, exponent):
    values, vectors = np.linalg.eigh(matrix)
    real = values > 1e-8
    return (vectors[:, real] * values[real] ** exponent) @ vectors[:, real].T


class Dense:
    """`design` has every dummy, and `cells` picks the cells' columns."""

    def __init__(self, y, design, cells, weights, cluster, period):
        root = np.sqrt(weights)
        self.root = root
        self.y, design = y * root, design * root[:, None]
        inverse = np.linalg.pinv(design, rcond=1e-10)
        self.c, self.maker = inverse[cells].T, np.eye(len(y)) - design @ inverse
        self.rows = [np.flatnonzero(cluster == g) for g in np.unique(cluster)]
        self.m = [self.maker[np.ix_(rows, rows)] for rows in self.rows]
        self.a = [power(m, -0.5) for m in self.m]
        self.blind = np.array(
            [
                np.abs(self.c[rows] - power(m, 0) @ self.c[rows]).max() > 1e-6
                for rows, m in zip(self.rows, self.m, strict=True)
            ]
        )
        lends = np.array([np.trace(m) > 1e-8 for m in self.m])
        self.donors = np.flatnonzero(lends & ~self.blind if (lends & ~self.blind).any() else lends)
        # The variance of a cluster's scaled errors, if the errors themselves are all alike.
        self.heaviness = np.array([weights[r] @ weights[r] / weights[r].sum() for r in self.rows])
        self.z, sizes = [], []
        for rows in self.rows:
            z = (period[rows, None] == np.unique(period)) * root[rows, None]
            total = (z**2).sum(axis=0)
            self.z.append(z / np.sqrt(np.where(total > 0, total, 1)))
            sizes.append(total[total > 0].mean())
        self.zmz = [z.T @ m @ z for z, m in zip(self.z, self.m, strict=True)]
        self.pooled = sum(self.zmz[g] for g in self.donors)
        self.rank = max(round(np.trace(power(self.pooled, 0))), 1)
        self.k2 = self.scales(np.array(sizes)) if self.blind.any() else None
        self.multiplier = np.ones(len(self.rows))
        self.multiplier_df = np.full(len(self.rows), np.inf)

    def scales(self, n):
        e = self.maker @ self.y
        lend = [g for g in self.donors if np.trace(self.zmz[g]) > 1e-8]
        df = np.array([np.trace(self.zmz[g]) for g in lend])
        y = np.array([((self.z[g].T @ e[self.rows[g]]) ** 2).sum() for g in lend]) / df / n[lend]
        x = np.column_stack([np.ones(len(lend)), 1 / n[lend]])
        centre, b = np.average(x[:, 1], weights=df), self.within(e)
        reach = max(np.linalg.norm(x[:, 1] - centre), 1e-9)
        if b > 0 and (np.abs(1 / n[self.blind] - centre) > reach).any():
            return n * max(np.average(y, weights=df) - b * centre, 0) + b
        if np.ptp(n[lend]) < 1e-9:
            return np.ones(len(n))
        a, b = nnls(x * np.sqrt(df)[:, None], y * np.sqrt(df))[0]
        return n * (a + b / n)

    def sandwich(self, exponent):
        e = self.maker @ self.y
        scores = [
            self.c[r].T @ power(m, exponent) @ e[r] for r, m in zip(self.rows, self.m, strict=True)
        ]
        return np.transpose(scores) @ scores

    def scores(self, c=None, y=None):
        """Clusters x columns of `c`. Blind clusters have none."""
        c, e = self.c if c is None else c, self.maker @ (self.y if y is None else y)
        scores = np.array([c[r].T @ a @ e[r] for r, a in zip(self.rows, self.a, strict=True)])
        return scores * ~self.blind[:, None]

    def lent(self, e):
        """The donors' covariance across periods, and their variance within periods."""
        ze = np.array([self.z[g].T @ e[self.rows[g]] for g in self.donors])
        half = power(self.pooled, -0.5)
        omega = half @ (ze.T / self.k2[self.donors]) @ ze @ half
        omega += np.trace(omega) / self.rank * (np.eye(len(omega)) - power(self.pooled, 0))
        return omega, self.within(e)

    def within(self, e):
        ze = np.array([self.z[g].T @ e[self.rows[g]] for g in self.donors])
        df = sum(np.trace(self.m[g]) for g in self.donors) - np.trace(self.pooled)
        rss = sum((e[self.rows[g]] ** 2).sum() for g in self.donors) - (ze**2).sum()
        return rss / df if df > 1e-6 else 0

    def borrowed(self, c, y, within=True):
        """Each blind cluster's covariance, by cluster."""
        if not self.blind.any():
            return {}
        (omega, sigma2), found = self.lent(self.maker @ y), {}
        for g in np.flatnonzero(self.blind):
            own = c[self.rows[g]]
            b = self.z[g].T @ own
            found[g] = self.k2[g] * b.T @ omega @ b
            if within:
                found[g] += sigma2 * (own.T @ own - b.T @ b)
            found[g] *= self.multiplier[g]
        return found

    def cov(self, c=None, y=None, within=True):
        c, y = self.c if c is None else c, self.y if y is None else y
        scores = self.scores(c, y)
        return scores.T @ scores + sum(self.borrowed(c, y, within).values())

    def scale_by_own_past(self, before, leads, nested):
        """`before` marks treated clusters' rows before treatment, `leads` is each row's fitted
        lead, and `nested` has the columns that are absorbed cluster by cluster."""
        e, donor_df = self.maker @ self.y, np.trace(self.pooled) / self.rank
        omega, u = self.lent(e)[0], e + self.root * leads
        ratio, q = np.zeros((2, len(self.rows)))
        for g, rows in enumerate(self.rows):
            past = rows[before[rows]]
            own = nested[past] * self.root[past, None]
            if len(past) <= own.shape[1]:
                continue
            annihilator = np.eye(len(past)) - own @ np.linalg.pinv(own)
            loads = annihilator @ self.z[g][before[rows]]
            expected = self.k2[g] * loads @ omega @ loads.T
            ratio[g] = u[past] @ annihilator @ u[past] / (np.trace(expected) * (1 + 1 / donor_df))
            q[g] = np.trace(expected) ** 2 / np.trace(expected @ expected)
        if not q.any():
            return
        for g in range(len(q)):
            others = np.arange(len(q)) != g
            peers = (2 + q[others] @ ratio[others]) / (2 + q[others].sum())
            self.multiplier[g] = (2 * peers + q[g] * ratio[g]) / (2 + q[g])
        self.multiplier_df = 2 + q

    def df(self, contrast, at=None):
        """The smaller under two beliefs about the weights. Estimated multipliers cost more, by
        the borrowers' parts in the variance of the contrast `at`."""
        c, at = self.c @ contrast, contrast if at is None else at
        df = min(self._df(c, noise) for noise in (np.ones(len(self.rows)), self.heaviness))
        total, parts = at @ self.cov() @ at, self.borrowed(self.c @ at[:, None], self.y)
        doubt = sum((v.item() / total) ** 2 / self.multiplier_df[g] for g, v in parts.items())
        return 1 / (1 / df + doubt)

    def _df(self, c, noise):
        q, borrowed = np.zeros((len(self.y), len(self.rows))), 0
        for g, rows in enumerate(self.rows):
            if self.blind[g]:
                borrowed += noise[g] * c[rows] @ c[rows]
            else:
                q[rows, g] = noise[g] ** 0.5 * self.a[g] @ c[rows]
        gamma = q.T @ self.maker @ q
        m = np.trace(gamma)
        lent = borrowed and borrowed * (borrowed + 2 * m) * self.rank / np.trace(self.pooled)
        return (m + borrowed) ** 2 / ((gamma**2).sum() + lent)

    def flip_test(self, null, aim):
        """The statistic and the p-value, with the signs that the package's seed gives."""
        u0, u = (np.linalg.qr(self.c @ each.T)[0] for each in (null, aim))
        fitted = u0 @ (u0.T @ self.y)
        r = self.maker @ self.y + fitted
        for rows, m in zip(self.rows, self.m, strict=True):
            r[rows] = power(m + u0[rows] @ u0[rows].T, -0.5) @ r[rows]

        def statistic(y):
            return ((u.T @ y) ** 2).sum() / np.trace(self.cov(u, y, within=False))

        random, sign_of = np.random.default_rng(0), np.zeros(len(r), int)
        ranked = np.argsort([r[rows] @ fitted[rows] for rows in self.rows])
        for g, sign in zip(ranked, random.permutation(len(ranked)), strict=True):
            sign_of[self.rows[g]] = sign
        return statistic(self.y), lambda flips: np.array(
            [
                statistic(r * (2 * signs[sign_of] - 1))
                for signs in random.integers(2, size=(flips, len(ranked)), dtype=np.int8)
            ]
        )
