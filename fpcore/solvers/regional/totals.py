"""The law of weighted totals of unobserved units, under any θ, after one visit to the units.

Take kriging weights λ under a typical θ. The total is λ'y plus the error e = b'y_rest − λ'y, which
is small. Its variance and its covariances with the sample need two sums over the units, and these
are smooth in the decay: they are computed at a few decays and interpolated. Each θ then kriges e.
Being small, e loses no digits to the interpolation, the grid or Vecchia's approximation.

Arrays have a row for each block, and a column for each domain that the block has units of.
"""

import numpy as np
from scipy.sparse import linalg

from fpcore._progress import progress
from fpcore._types import Floats, Integers
from fpcore.solvers.regional.factor import Factor
from fpcore.solvers.regional.layout import Rows
from fpcore.solvers.regional.sums import Block, Nodes, multiplier


class Totals:
    """Σ counts × weights × y in each of `size` domains. If `joint`, with their covariances."""

    def __init__(
        self,
        typical: Factor,
        nodes: Nodes,
        rows: Rows,
        counts: Floats,
        weights: Floats,
        domains: Integers,
        size: int,
        joint: bool,
    ) -> None:
        self._layout, self._nodes, self._size, self._joint = typical.layout, nodes, size, joint
        layout, b, regions = self._layout, counts * weights, len(typical.theta.nugget)
        blocks = layout.block_of(rows.regions)
        cells, cell = np.unique(blocks * size + domains, return_inverse=True)
        cell_block = cells // size
        cell_column = np.arange(len(cells)) - np.searchsorted(cell_block, cell_block)
        width, column = int(cell_column.max(initial=0)) + 1, cell_column[cell]
        self._domains = np.zeros((regions if layout.separate else 1, width), dtype=np.intp)
        self._domains[cell_block, cell_column] = cells % size  # spare cells are empty
        in_region, noise = (
            np.bincount(rows.regions * width + column, v, regions * width)
            .astype(float)
            .reshape(-1, width)
            for v in (b, b * weights)
        )
        self._blocks = self._split(rows.points, b, blocks * width + column) if layout.shape else {}

        self._weights = self._kriging_weights(typical, in_region)
        self._in_region, self._noise = in_region, noise
        self._in_region[: layout.regions] -= layout.membership.T @ self._weights
        trends = np.zeros((size, layout.columns.shape[1]))
        for k, x in enumerate(rows.design.T):
            trends[:, k] = np.bincount(domains, b * x, size)
        self._known = self._by_domain(self._inner(self._weights, layout.columns)) - trends

        self._cross = np.zeros((len(nodes.decays), *self._weights.shape))
        self._forms = np.zeros((len(nodes.decays), *self._domains.shape, *[width][:joint]))
        for k in progress(range(len(nodes.decays)), "Decays"):
            kernel = layout.kernel(nodes.decays[k])
            for number, block in self._blocks.items():
                known = kernel, layout.rows.points[block.observed], self._weights[block.observed]
                sums = block.joint_errors(*known) if joint else block.errors(*known)
                self._cross[k, block.observed], self._forms[k, number] = sums

    def marginals(self, factor: Factor) -> tuple[Floats, Floats]:
        """Each domain's mean and variance."""
        means, loadings, variances = self._law(factor)
        return means, np.maximum(self._by_domain(variances), 0) + np.square(loadings).sum(axis=1)

    def deviations(
        self, factor: Factor, count: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """The means, and joint draws (count, domains) of the distances from them."""
        means, loadings, covariances = self._law(factor)
        values, axes = np.linalg.eigh(covariances)
        roots = axes * np.sqrt(np.maximum(values, 0))[:, np.newaxis]
        own = self._by_domain(roots @ rng.standard_normal((*self._domains.shape, count)))
        return means, (own + loadings @ rng.standard_normal((loadings.shape[1], count))).T

    def _law(self, factor: Factor) -> tuple[Floats, Floats, Floats]:
        """The means, how they move with β's standardised error, and each block's (co)variances."""
        layout, theta, lam, z = self._layout, factor.theta, self._weights, self._in_region
        blocks, regions = len(self._domains), layout.rows.regions
        mix = theta.partial_sill[:blocks, np.newaxis] * self._nodes.weights(theta.decay[:blocks])
        noisy = factor.nuggets[:, np.newaxis] * lam
        field = np.einsum("nk,knj->nj", mix[layout.block_of(regions)], self._cross)
        white = factor.whiten(field + theta.region_variance * z[regions] - noisy)
        fitted = self._known + self._by_domain(self._inner(white, factor.white))

        variances = np.einsum("bk,kb...->b...", mix, self._forms)
        variances += self._inner(noisy, lam, self._joint) - self._inner(white, white, self._joint)
        own = theta.nugget[:, np.newaxis] * self._noise
        own = own if layout.separate else own.sum(axis=0, keepdims=True)
        by_block = z[:, np.newaxis] if layout.separate else z[np.newaxis]
        if self._joint:
            variances += own[..., np.newaxis] * np.eye(own.shape[1])
            variances += theta.region_variance * by_block.swapaxes(1, 2) @ by_block
        else:
            variances += own + theta.region_variance * np.square(by_block).sum(axis=1)
        beta = factor.coefficients
        return fitted @ np.append(-beta.mean, 1), fitted[:, :-1] @ beta.root, variances

    def _inner(self, a: Floats, b: Floats, crossed: bool = True) -> Floats:
        """a'b, or its diagonal, within blocks. Rows are the sample's, then any regions'."""
        if not self._layout.separate:
            return (a.T @ b if crossed else np.einsum("nj,nj->j", a, b))[np.newaxis]
        if crossed:
            return np.stack([self._inner(a, c[:, np.newaxis], False) for c in b.T], axis=2)
        n, products, out = len(self._weights), a * b, np.zeros(self._domains.shape)
        out[: self._layout.regions] = np.add.reduceat(products[:n], self._layout.offsets[:-1])
        out[: len(products) - n] += products[n:]
        return out

    def _by_domain(self, cells: Floats) -> Floats:
        out = np.zeros((self._size, *cells.shape[2:]))
        np.add.at(out, self._domains, cells)
        return out

    def _split(self, points: Floats, b: Floats, cells: Integers) -> dict[int, Block]:
        order, width = np.argsort(cells, kind="stable"), self._domains.shape[1]
        edges = np.searchsorted(cells[order], np.arange(self._domains.size + 1))
        out, sampled = {}, self._layout.blocks
        for number in range(len(self._domains)):
            offsets = edges[number * width : (number + 1) * width + 1]
            if len(rows := order[offsets[0] : offsets[-1]]):
                observed = sampled[number] if number < len(sampled) else slice(0, 0)
                out[number] = Block(points[rows], b[rows], offsets - offsets[0], observed)
        return out

    def _kriging_weights(self, typical: Factor, in_region: Floats) -> Floats:
        """Simple kriging. Any weights give the right law, and good ones keep its digits."""
        layout, theta, (points, _, regions) = self._layout, typical.theta, self._layout.rows
        c, products = theta.region_variance * in_region[regions], []
        for number, block in self._blocks.items():
            if len(observed := points[block.observed]):
                kernel, sill = layout.kernel(theta.decay[number]), theta.partial_sill[number]
                c[block.observed] += sill * block.sums(kernel, observed)
                products.append((block.observed, sill, kernel))
        weights = typical.solve(c)
        if layout.is_exact:
            return weights
        multipliers = [(rows, sill, multiplier(k, points[rows])) for rows, sill, k in products]

        def multiply(x: Floats) -> Floats:
            in_regions = (layout.membership.T @ x)[regions]
            out = typical.nuggets * x + theta.region_variance * in_regions
            for rows, sill, correlate in multipliers:
                out[rows] += sill * correlate(x[rows, np.newaxis])[:, 0]
            return np.asarray(out)

        v, inverse = (
            linalg.LinearOperator((len(c), len(c)), f, dtype=float)
            for f in (multiply, lambda x: typical.solve(x[:, np.newaxis])[:, 0])
        )
        for j in progress(range(c.shape[1]), "Weights"):
            if unit := np.abs(c[:, j]).max():
                start = weights[:, j] / unit
                found = linalg.cg(v, c[:, j] / unit, start, rtol=1e-6, maxiter=100, M=inverse)
                weights[:, j] = unit * found[0]
        return weights
