"""A smooth likelihood where z can't be summed: a fixed sample of each gene's themes, reweighted.

With draws s_m of a gene's themes and node from their posterior at the values η₀,

    p(y_n | η) ≈ p(y_n | η₀) · mean_m p(y_n, s_m | η) / p(y_n, s_m | η₀).

This is Monte Carlo likelihood. It holds near η₀, for as long as the weights stay even. The genes'
errors are independent, so they cancel in the sum over genes.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.special import digamma, gammaln


def log_steps(carry: np.ndarray) -> np.ndarray:
    """The log probability of carrying each theme on as another or, last, of a fresh draw."""
    steps = np.concatenate([carry, 1 - carry.sum(axis=-1, keepdims=True)], axis=-1)
    return np.log(np.maximum(steps, 1e-300))


class FixedSample:
    """A chunk's distinct draws, as sparse matrices with a row for each.

    Args:
        nodes: each draw's node, as draws x genes.
        themes, fresh: its themes and which were drawn from θ, as draws x genes x epochs.
        shape: that of the table: epochs x themes x nodes.
        chain: whether themes carry over.
    """

    def __init__(
        self,
        nodes: np.ndarray,
        themes: np.ndarray,
        fresh: np.ndarray,
        shape: tuple[int, ...],
        chain: bool,
    ) -> None:
        (n_draws, n_genes), (n_epochs, n_themes, n_nodes) = nodes.shape, shape
        entries = (themes + n_themes * ~fresh).astype(int).swapaxes(0, 1).reshape(-1, n_epochs)
        genes, nodes = np.arange(n_genes).repeat(n_draws), nodes.T.ravel()
        # Most genes keep one theme, so most draws are alike. A hash tells them apart.
        keys = (entries + 1) @ np.random.default_rng(0).integers(2**50, size=n_epochs)
        order = np.lexsort((keys, nodes, genes))
        new = np.r_[True, (np.diff(keys[order]) != 0) | (np.diff(nodes[order]) != 0)]
        kept, copies = order[new], np.diff(np.flatnonzero(new), append=len(new))
        self.genes, self.nodes, self.entries = genes[kept], nodes[kept], entries[kept]
        self.firsts, self.shape = np.searchsorted(self.genes, np.arange(n_genes)), shape
        self.log_shares, self.offset = np.log(copies / n_draws), np.zeros(len(kept))

        themes, fresh = self.entries % n_themes, self.entries < n_themes
        cells = np.arange(n_epochs) * n_themes + themes
        self.cells = _indicators(cells * n_nodes + self.nodes[:, None], int(np.prod(shape)))
        self.moves, self.n_fresh = None, fresh.sum(axis=1)
        if chain:
            before = np.arange(n_epochs) * n_themes + np.c_[0 * self.genes, themes[:, :-1]]
            steps = before * (n_themes + 1) + np.where(fresh, n_themes, themes)
            self.moves = _indicators(steps, n_epochs * n_themes * (n_themes + 1))
        counts = _indicators(themes, n_themes, fresh)
        counts.sum_duplicates()
        self.counts = counts.tocoo()

    def anchor(self, log_joint: np.ndarray, log_evidence: np.ndarray) -> None:
        """Say where the draws were made: their `log_joint` there, and each gene's log p(y_n)."""
        self.offset = self.log_shares - log_joint + log_evidence[self.genes]

    def log_joint(
        self, table: np.ndarray, by_node: np.ndarray, alpha: np.ndarray, carry: np.ndarray | None
    ) -> np.ndarray:
        """log p(y_n, draw). `by_node` is each node's log prior, and α has a row for each gene."""
        own, total = self._alpha(alpha)
        urn = np.bincount(self.counts.row, gammaln(own + self.counts.data) - gammaln(own))
        found = self.cells @ table.ravel() + by_node[self.nodes] + urn
        found -= gammaln(total + self.n_fresh) - gammaln(total)
        return found if carry is None else found + self.moves @ log_steps(carry).ravel()

    def weigh(self, log_joint: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each draw's weight within its gene, and each gene's log p(y_n)."""
        terms = log_joint + self.offset
        evidence = np.logaddexp.reduceat(terms, self.firsts)
        return np.exp(terms - evidence[self.genes]), evidence

    def effective_shares(self, weights: np.ndarray) -> np.ndarray:
        """Each gene's effective sample size under these weights, over its number of draws."""
        return 1 / np.add.reduceat(weights**2 / np.exp(self.log_shares), self.firsts)

    def expect(
        self, weights: np.ndarray, alpha: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
        """φ, joint with the node; each gene's theme counts; and the sums for α and a chain."""
        (own, total), counts = self._alpha(alpha), self.counts
        pool = csr_array((weights, np.arange(len(weights)), np.r_[self.firsts, len(weights)]))
        blocks = counts.copy()
        blocks.data = own * (digamma(own + counts.data) - digamma(own))
        sums: dict[str, Any] = {
            "gene_blocks": [(pool @ blocks).toarray().T],
            "gene_draws": [pool @ (digamma(total + self.n_fresh) - digamma(total))],
        }
        if self.moves is not None:
            sums["moves"] = (weights @ self.moves).reshape(*self.shape[:2], -1)
            sums["gene_moves"] = (pool @ self.moves,)
        return (weights @ self.cells).reshape(self.shape), (pool @ counts).toarray(), sums

    def draw(
        self, weights: np.ndarray, n_draws: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The constructor's first three arguments, drawn again by these weights."""
        n_genes, n_themes = len(self.firsts), self.shape[1]
        # Gene n's draws share the stretch from n to n + 1.
        places = np.arange(n_genes) + rng.uniform(1e-9, 1 - 1e-9, (n_draws, n_genes))
        chosen = np.searchsorted(weights.cumsum(), places)
        return self.nodes[chosen], self.entries[chosen] % n_themes, self.entries[chosen] < n_themes

    def _alpha(self, alpha: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """α_k for each entry of `counts`, and Σ α for each draw."""
        return alpha[self.genes[self.counts.row], self.counts.col], alpha.sum(axis=1)[self.genes]


def _indicators(columns: np.ndarray, n_columns: int, values: Any = 1.0) -> csr_array:
    """The sparse matrix with these `values` in these columns of each row."""
    data = np.broadcast_to(values, columns.shape).astype(float).ravel()
    edges = np.arange(0, columns.size + 1, columns.shape[1])
    return csr_array((data, columns.flatten(), edges), (len(columns), n_columns))
