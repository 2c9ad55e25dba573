"""Sweeps over Potts fields on any neighbourhood, site by site and in double precision.

Users' scores may be of any size or minus infinity, and a forbidden class must never be drawn. The
float32 kernels of `potts` can't promise that, and know only images.
"""

import math
from typing import NamedTuple

import numpy as np

from unbleed.compiled import inline, kernel
from unbleed.models.swendsen_wang import NEGLIGIBLE, pick

Array = np.ndarray


class Adjacency(NamedTuple):
    """Each field's weights as compressed sparse rows, in arrays that the fields share."""

    rows: Array  # (field, site + 1)
    others: Array
    weights: Array


@kernel
def draw_sites(
    rng: np.random.Generator,
    labels: Array,
    scores: Array,
    joint: Array,
    beta: Array,
    graph: Adjacency,
) -> int:
    """Redraw `labels` (field, site) in place, with all fields jointly at each site.

    `scores` is (joint class, site), and `joint` (joint class, field). Return the first site at
    which no class is possible, or -1.
    """
    rows, others, weights = graph
    alike, odds = np.empty(joint.max() + 1), np.empty(len(joint))
    for site in range(labels.shape[1]):
        for q in range(len(joint)):
            odds[q] = scores[q, site]
        for field in range(len(labels)):
            for label in range(alike.size):
                alike[label] = 0.0
            for at in range(rows[field, site], rows[field, site + 1]):
                alike[labels[field, np.uint32(others[at])]] += weights[at]
            for q in range(len(joint)):
                odds[q] += beta[field] * alike[joint[q, field]]
        chosen = pick(rng, odds)
        if chosen < 0:
            return site
        for field in range(len(labels)):
            labels[field, site] = joint[chosen, field]
    return -1


@inline
def _expected_alike(soft: Array, field: int, site: int, graph: Adjacency, alike: Array) -> None:
    for label in range(alike.size):
        alike[label] = 0.0
    for at in range(graph.rows[field, site], graph.rows[field, site + 1]):
        for label in range(alike.size):
            alike[label] += graph.weights[at] * soft[field, np.uint32(graph.others[at]), label]


@kernel
def relax_sites(
    soft: Array, scores: Array, joint: Array, beta: Array, graph: Adjacency, shares: Array
) -> None:
    """One mean-field pass over `soft` (field, site, label). `shares` (joint class, site) receives

    q_r(z) ∝ exp(score_r(z) + Σ_j β_j Σ_r' w_rr' q_r'(z_j))
    """
    alike, odds = np.empty(soft.shape[2]), np.empty(len(joint))
    for site in range(soft.shape[1]):
        for q in range(len(joint)):
            odds[q] = scores[q, site]
        for field in range(len(soft)):
            _expected_alike(soft, field, site, graph, alike)
            for q in range(len(joint)):
                odds[q] += beta[field] * alike[joint[q, field]]
            for label in range(alike.size):
                soft[field, site, label] = 0.0
        highest, total = odds.max(), 0.0
        for q in range(len(joint)):
            gap = odds[q] - highest
            odds[q] = 1.0 if gap == 0 else math.exp(gap) if gap > NEGLIGIBLE else 0.0
            total += odds[q]
        for q in range(len(joint)):
            shares[q, site] = odds[q] / total
            for field in range(len(soft)):
                soft[field, site, joint[q, field]] += shares[q, site]
