"""The distribution of weighted totals of unobserved units under any θ, after one pass over them.

Take kriging weights λ under a typical θ. A total is λ'y plus the error e = b'y_unobserved − λ'y,
which is small. The variance of e and its covariances with the sample need two sums over the units.
These are smooth in the decay, so they are computed at a few decays and interpolated. Each θ then
kriges e. Being small, e loses no digits to the interpolation, the grid or Vecchia's approximation.

A cell is the part of one domain that lies in one block. Arrays of cells have a row for each block,
and a column for each domain of which the block has units.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import linalg

from fpcore._progress import progress
from fpcore._types import Floats, Integers
from fpcore.solvers.regional.factor import Factor
from fpcore.solvers.regional.layout import Rows
from fpcore.solvers.regional.sums import Block, DecayNodes, multiplier


class _Conditional(NamedTuple):
    """The normal distribution of the totals, given θ and the sample."""

    means: Floats  # (domains,)
    loadings: Floats  # (domains, p): how the totals move with β's standardised error
    variances: Floats  # given β: (blocks, columns), or (blocks, columns, columns) if joint


class Totals:
    """The totals Σ counts × weights × y of the rows in each of `size` domains.

    `typical` is the sample's factorisation under a typical θ. If `joint` is true, the covariances
    between domains are kept too, which `covariance` and `deviations` need.
    """

    def __init__(
        self,
        typical: Factor,
        nodes: DecayNodes,
        rows: Rows,
        counts: Floats,
        weights: Floats,
        domains: Integers,
        size: int,
        joint: bool,
    ) -> None:
        layout = typical.layout
        self._layout = layout
        self._nodes = nodes
        self._size = size
        self._joint = joint
        b = counts * weights
        regions = len(typical.theta.nugget)
        blocks = layout.block_of(rows.regions)
        block_count = regions if layout.separate else 1
        self._cell_domains, columns = _cells(blocks, domains, block_count, size)
        width = self._cell_domains.shape[1]

        def by_region(values: Floats) -> Floats:
            sums = np.bincount(rows.regions * width + columns, values, regions * width)
            return sums.astype(float).reshape(-1, width)

        self._blocks = {}
        if layout.has_field:
            self._blocks = self._split(rows.points, b, blocks * width + columns)
        region_weights = by_region(b)
        self._kriging_weights = self._typical_weights(typical, region_weights)

        # These say how much of each region's effect, and of its nugget, is in e.
        region_weights[: layout.regions] -= layout.membership.T @ self._kriging_weights
        self._effect_weights = region_weights
        self._noise_weights = by_region(b * weights)

        # This is λ'[X y] less the unobserved units' b'[X 0], of shape (domains, p + 1).
        design_totals = np.zeros((size, layout.columns.shape[1]))
        for k, covariate in enumerate(rows.design.T):
            design_totals[:, k] = np.bincount(domains, b * covariate, size)
        kriged = self._by_domain(self._products(self._kriging_weights, layout.columns))
        self._known_part = kriged - design_totals
        self._cross, self._forms = self._sums_at_nodes()

    def marginals(self, factor: Factor) -> tuple[Floats, Floats]:
        """Return each domain's mean and variance, given the factor's θ."""
        means, loadings, variances = self._conditional(factor)
        return means, np.maximum(self._by_domain(variances), 0) + np.square(loadings).sum(axis=1)

    def covariance(self, factor: Factor) -> tuple[Floats, Floats]:
        """Return the domains' means and their covariance matrix, given the factor's θ."""
        means, loadings, of_cells = self._conditional(factor)
        covariance = loadings @ loadings.T
        cells = self._cell_domains
        np.add.at(covariance, (cells[:, :, np.newaxis], cells[:, np.newaxis]), of_cells)
        return means, covariance

    def deviations(
        self, factor: Factor, count: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Return the means given θ, and joint draws (count, domains) of deviations from them."""
        means, loadings, covariances = self._conditional(factor)
        eigenvalues, eigenvectors = np.linalg.eigh(covariances)
        roots = eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))[:, np.newaxis]
        of_cells = roots @ rng.standard_normal((*self._cell_domains.shape, count))
        of_trend = loadings @ rng.standard_normal((loadings.shape[1], count))
        return means, (self._by_domain(of_cells) + of_trend).T

    def _sums_at_nodes(self) -> tuple[Floats, Floats]:
        """Return the field's part in e's covariances with the sample, and in its variance.

        They are for a partial sill of 1, and their first axis runs over the nodes.
        """
        decays = self._nodes.decays
        blocks, width = self._cell_domains.shape
        form_shape = (blocks, width, width) if self._joint else (blocks, width)
        cross = np.zeros((len(decays), *self._kriging_weights.shape))
        forms = np.zeros((len(decays), *form_shape))
        for node in progress(range(len(decays)), "Decays"):
            kernel = self._layout.kernel(decays[node])
            for number, block in self._blocks.items():
                points = self._layout.rows.points[block.observed]
                weights = self._kriging_weights[block.observed]
                errors = block.joint_errors if self._joint else block.errors
                cross[node, block.observed], forms[node, number] = errors(kernel, points, weights)
        return cross, forms

    def _conditional(self, factor: Factor) -> _Conditional:
        """Krige e under the factor's θ, and return the distribution of the totals."""
        layout = self._layout
        theta = factor.theta
        blocks = len(self._cell_domains)
        regions = layout.rows.regions
        interpolation = self._nodes.weights(theta.decay[:blocks])
        node_weights = theta.partial_sill[:blocks, np.newaxis] * interpolation

        # The covariances of e with the sample come from the field, the effects and the noise.
        of_field = np.einsum("nk,knj->nj", node_weights[layout.block_of(regions)], self._cross)
        of_effects = theta.region_variance * self._effect_weights[regions]
        of_noise = factor.nuggets[:, np.newaxis] * self._kriging_weights
        whitened = factor.whiten(of_field + of_effects - of_noise)
        fitted = self._known_part + self._by_domain(self._products(whitened, factor.whitened))

        variances = np.einsum("bk,kb...->b...", node_weights, self._forms)
        products = self._products if self._joint else self._diagonal_products
        variances += products(of_noise, self._kriging_weights) - products(whitened, whitened)
        self._add_noise_and_effects(variances, factor)
        beta = factor.coefficients
        return _Conditional(
            means=fitted @ np.append(-beta.mean, 1),
            loadings=fitted[:, :-1] @ beta.root,
            variances=variances,
        )

    def _add_noise_and_effects(self, variances: Floats, factor: Factor) -> None:
        """Add to the cells' variances those of the unobserved noise and of the region effects."""
        theta = factor.theta
        noise = theta.nugget[:, np.newaxis] * self._noise_weights
        # The effects' weights get the shape (blocks, regions in a block, columns).
        if self._layout.separate:
            effect_weights = self._effect_weights[:, np.newaxis]
        else:
            effect_weights = self._effect_weights[np.newaxis]
            noise = noise.sum(axis=0, keepdims=True)
        if self._joint:
            variances += noise[..., np.newaxis] * np.eye(noise.shape[1])
            variances += theta.region_variance * effect_weights.swapaxes(1, 2) @ effect_weights
        else:
            variances += noise + theta.region_variance * np.square(effect_weights).sum(axis=1)

    def _products(self, left: Floats, right: Floats) -> Floats:
        """Return left' right within each block, of shape (blocks, columns, right's columns)."""
        if not self._layout.separate:
            return (left.T @ right)[np.newaxis]
        by_column = [self._diagonal_products(left, column[:, np.newaxis]) for column in right.T]
        return np.stack(by_column, axis=2)

    def _diagonal_products(self, left: Floats, right: Floats) -> Floats:
        """Return the diagonal of left' right within each block, of shape (blocks, columns).

        The rows are the sample's, and may be followed by one for each sampled region.
        """
        layout = self._layout
        if not layout.separate:
            return np.asarray(np.einsum("nj,nj->j", left, right)[np.newaxis])
        products = left * right
        of_units = products[: layout.size]
        of_regions = products[layout.size :]
        sums = np.zeros(self._cell_domains.shape)
        sums[: layout.regions] = np.add.reduceat(of_units, layout.offsets[:-1])
        sums[: len(of_regions)] += of_regions
        return sums

    def _by_domain(self, cells: Floats) -> Floats:
        """Sum an array (blocks, columns, ...) over each domain's cells, to (domains, ...)."""
        sums = np.zeros((self._size, *cells.shape[2:]))
        np.add.at(sums, self._cell_domains, cells)
        return sums

    def _split(self, points: Floats, b: Floats, cells: Integers) -> dict[int, Block]:
        """Sort the rows by cell, and return the blocks that have any, by their number."""
        block_count, width = self._cell_domains.shape
        order = np.argsort(cells, kind="stable")
        edges = np.searchsorted(cells[order], np.arange(block_count * width + 1))
        sampled = self._layout.blocks
        blocks = {}
        for number in range(block_count):
            offsets = edges[number * width : (number + 1) * width + 1]
            rows = order[offsets[0] : offsets[-1]]
            if len(rows):
                observed = sampled[number] if number < len(sampled) else slice(0, 0)
                blocks[number] = Block(points[rows], b[rows], offsets - offsets[0], observed)
        return blocks

    def _typical_weights(self, typical: Factor, region_weights: Floats) -> Floats:
        """Return the simple kriging weights λ under the typical θ, of shape (n, columns).

        Any weights would give the right distribution, but good ones keep its digits.
        """
        layout = self._layout
        theta = typical.theta
        covariances = theta.region_variance * region_weights[layout.rows.regions]
        for number, block in self._blocks.items():
            points = layout.rows.points[block.observed]
            if len(points):
                sums = block.sums(layout.kernel(theta.decay[number]), points)
                covariances[block.observed] += theta.partial_sill[number] * sums
        weights = typical.solve(covariances)
        if not layout.is_exact:
            self._refine(weights, covariances, typical)
        return weights

    def _refine(self, weights: Floats, covariances: Floats, typical: Factor) -> None:
        """Improve Vecchia's weights in place, by conjugate gradients on the exact equations."""
        layout = self._layout
        theta = typical.theta
        multipliers = {}
        for number, block in self._blocks.items():
            points = layout.rows.points[block.observed]
            if len(points):
                multipliers[number] = multiplier(layout.kernel(theta.decay[number]), points)

        def multiply(x: Floats) -> Floats:
            region_sums = (layout.membership.T @ x)[layout.rows.regions]
            product = typical.nuggets * x + theta.region_variance * region_sums
            for number, correlate in multipliers.items():
                rows = self._blocks[number].observed
                product[rows] += theta.partial_sill[number] * correlate(x[rows, np.newaxis])[:, 0]
            return np.asarray(product)

        def precondition(x: Floats) -> Floats:
            return typical.solve(x[:, np.newaxis])[:, 0]

        shape = layout.size, layout.size
        covariance = linalg.LinearOperator(shape, multiply, dtype=float)
        preconditioner = linalg.LinearOperator(shape, precondition, dtype=float)
        for column in progress(range(covariances.shape[1]), "Weights"):
            # Scaling the right-hand side keeps its squares from overflowing.
            scale = np.abs(covariances[:, column]).max()
            if scale:
                solution, _ = linalg.cg(
                    covariance,
                    covariances[:, column] / scale,
                    weights[:, column] / scale,
                    rtol=1e-6,
                    maxiter=100,
                    M=preconditioner,
                )
                weights[:, column] = scale * solution


def _cells(
    blocks: Integers, domains: Integers, block_count: int, size: int
) -> tuple[Integers, Integers]:
    """Return each cell's domain, of shape (blocks, columns), and each row's column.

    A block with fewer domains than another has spare cells, which are empty and name domain 0.
    """
    cells, cell_of_row = np.unique(blocks * size + domains, return_inverse=True)
    cell_blocks = cells // size
    cell_columns = np.arange(len(cells)) - np.searchsorted(cell_blocks, cell_blocks)
    width = int(cell_columns.max(initial=0)) + 1
    cell_domains = np.zeros((block_count, width), dtype=np.intp)
    cell_domains[cell_blocks, cell_columns] = cells % size
    return cell_domains, cell_columns[cell_of_row]
