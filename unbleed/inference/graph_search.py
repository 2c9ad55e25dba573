"""The search for modes in any model: from its initial point to one that fits the data."""

from collections.abc import Collection, Iterator, Sequence
from itertools import chain, combinations, pairwise

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import softmax

from unbleed.custom_steps.scored_labels import relative
from unbleed.custom_steps.user_models.nuts import Conditional
from unbleed.custom_steps.user_models.potts_exchange import exchanged_variables
from unbleed.custom_steps.user_models.potts_gibbs import priors_of
from unbleed.inference.modes import CLOSE, Mode, Search, best_and_rival, class_centres, smoothed
from unbleed.models.family import Point
from unbleed.models.graph.observations import Observations
from unbleed.models.graph.pixel_terms import PixelTerms, Scores

_ROUNDS, _PASSES, _SETTLED = 25, 4, 0.3
_COOLING, _MOST_ALONE = (0, 0.05, 0.1, 0.15, 0.2, 0.3, 0.45, 0.7), 16
_WORST_PIN = -20.0  # one mislabelled pin must not rule a numbering out
_MOST_CLASSES_SWAPPED, _GUESSES_OF_FIELD = 4, 4


def _at(scores: np.ndarray, labels: np.ndarray) -> np.ndarray:
    return np.take_along_axis(scores, labels[None], 0)[0]


class GraphSearch(Search):
    """Variational EM from `start`, with each block's joint classes as those of one field.

    The labels take mean-field passes, and the variables that aren't `held` climb given one draw of
    them. A mode's score is the mean-field bound, with Laplace's approximation over the variables.
    """

    def __init__(
        self,
        rng: np.random.Generator,
        observations: Observations,
        blocks: Sequence[PixelTerms],
        continuous: Conditional,
        start: Point,
        held: Collection[str],
    ) -> None:
        self.observations, self.blocks, self.stack = observations, blocks, blocks[0].stack
        self.continuous, self.start, self.held = continuous, start, held
        self.classes = [len(block.joint) for block in blocks]
        self._uniform = rng.random(self.stack.lattice)  # the same in each round, so that it settles
        self._rng, self._first_scores = rng, [block.scores(start) for block in blocks]

    def first(self) -> Mode:
        """From each pixel's likeliest class under the initial point."""
        return self.climb(np.array([each.total().argmax(0) for each in self._first_scores]))

    def unfrozen(self, modes: list[Mode]) -> list[Mode]:
        """The `modes`, or a better one `without_walls`."""
        point, labels = modes[0].state, modes[0].labels.copy()
        for number, block in enumerate(self.blocks):
            if (moved := without_walls(block, point)) is not point:
                own, point = self.stack.fields(moved)[block.block], moved
                labels[number] = np.ravel_multi_index(tuple(own), block.joint.max(0) + 1)
        return modes if point is modes[0].state else best_and_rival([*modes, self.climb(labels)])

    def climb(self, labels: np.ndarray) -> Mode:
        point, labels, soft = self.start, labels.astype(np.int16), []
        for block, scores, own in zip(self.blocks, self._first_scores, labels, strict=True):
            total = scores.total()
            own[:] = np.where(np.isfinite(_at(total, own)), own, total.argmax(0))
            point = with_classes(block, point, own)
            classes = np.arange(block.joint.max() + 1).reshape(-1, *(1,) * own.ndim)
            soft.append(self.stack.fields(point)[block.block, None] == classes)
        score, likeliest = -np.inf, labels
        for _ in range(_ROUNDS):
            point, before, score = self.continuous.climbed(point, self.held), score, 0.0
            for number, block in enumerate(self.blocks):
                point, soft[number], likeliest[number], gap = self._relax(
                    block, point, soft[number]
                )
                score += gap
            score += self.continuous.logp(point)
            if not score > before + _SETTLED:
                break
        score += self.continuous.log_volume(point, self.held) if np.isfinite(score) else 0
        return Mode(score if np.isfinite(score) else -np.inf, likeliest, point)

    def _relax(
        self, block: PixelTerms, point: Point, soft: np.ndarray
    ) -> tuple[Point, np.ndarray, np.ndarray, float]:
        """Return `point` with a draw of the labels, their probabilities, the likeliest joint
        classes, and how far the mean-field bound lies above the draw's logp."""
        priors, scores = priors_of(block, point), relative(block.scores(point).total())
        soft, joint, bound = priors.relax(soft, scores, _PASSES)
        running = joint.cumsum(0)
        drawn = (running[:-1] <= self._uniform * running[-1]).sum(0)
        point = with_classes(block, point, drawn)
        fields = zip(priors.neighbourhoods, self.stack.fields(point)[block.block], strict=True)
        equal = [neighbourhood.agreement(labels) for neighbourhood, labels in fields]
        return point, soft, joint.argmax(0), bound - _at(scores, drawn).sum() - priors.beta @ equal

    def views(self, mode: Mode, field: int) -> list[np.ndarray]:
        """The data, and how well each pixel's class explains them."""
        block = self.blocks[field]
        explained = _at(block.of_terms(mode.state).total(), mode.labels[field])
        explained = np.nan_to_num(explained, neginf=0)[None]
        data = self.observations.planes_of(block)
        sites = self.stack.neighbourhoods[block.block[0]]
        others = smoothed(explained, sites)
        return [*smoothed(data, sites), others[1]] if len(data) else others

    def numbered(self, labels: np.ndarray, field: int, view: np.ndarray) -> np.ndarray:
        """By how well each class suits each cluster at the initial point, or by their means."""
        return self._suited(labels, field, view, self._first_scores[field])

    def _suited(
        self, labels: np.ndarray, field: int, view: np.ndarray, scores: Scores
    ) -> np.ndarray:
        classes = self.classes[field]
        labels = class_centres(labels, classes, view).argsort().argsort()[labels]
        member = (labels.ravel() == np.arange(classes)[:, None]).astype(float)
        observed = relative(scores.observed, -1e100).reshape(classes, -1)
        other = relative(scores.other, _WORST_PIN).reshape(classes, -1)
        # A class's parameters can move to a cluster whatever its size, but pins and odds add up.
        suits = member @ observed.T / member.sum(1, keepdims=True).clip(1) + member @ other.T
        suits += 1e-9 * (1 + np.abs(suits).max()) * np.outer(*[np.linspace(0, 1, classes)] * 2)
        return linear_sum_assignment(suits, maximize=True)[1][labels]

    def renumbered(self, mode: Mode) -> Mode:
        """As `numbered` has it, unless another numbering is clearly more probable."""

        def better(mode: Mode, field: int, own: np.ndarray, margin: float) -> Mode:
            labels = mode.labels.copy()
            labels[field] = own
            found = self.climb(labels)
            return found if found.score > mode.score + margin else mode

        for field in range(len(self.classes) if np.isfinite(mode.score) else 0):
            usual, *others = {o.tobytes(): o for o in self._numberings(mode, field)}.values()
            mode = first = better(mode, field, usual, -CLOSE)
            for own in others:
                mode = better(mode, field, own, CLOSE / 2)
            if mode is not first:  # it may have gained by its clusters, and not by its numbering
                mode = better(mode, field, next(self._numberings(mode, field)), -CLOSE / 2)
        return mode

    def _numberings(self, mode: Mode, field: int) -> Iterator[np.ndarray]:
        block, view = self.blocks[field], self.views(mode, field)[0]
        # A pinned pixel belongs to the cluster that its data suit, whatever class it was held in.
        scores = block.scores(mode.state)
        own = np.where(np.isinf(scores.other).any(0), scores.observed.argmax(0), mode.labels[field])
        yield (own := self.numbered(own, field, view))
        # A learnt field tells the classes apart only once its variables have left zero.
        model = self.continuous.model
        names = [model.rvs_to_values[each].name for each in exchanged_variables(model)]
        for _ in range(_GUESSES_OF_FIELD if names else 0):
            step = {name: self._rng.standard_normal(self.start[name].shape) for name in names}
            for sign in (1, -1):
                guess = {name: self.start[name] + sign * step[name] for name in names}
                yield self._suited(own, field, view, block.scores({**self.start, **guess}))
        every = range(self.classes[field])
        few = len(every) <= _MOST_CLASSES_SWAPPED
        for a, b in combinations(every, 2) if few else pairwise(every):
            yield np.where(own == a, b, np.where(own == b, a, own))


def without_walls(block: PixelTerms, point: Point) -> Point:
    """`point`, or the same with labels that are clearly more probable under its parameters.

    With strong coupling and weak data, labels that begin as the data's own freeze into domains,
    whose walls no move shifts. So the mean field is also begun from each class alone, and cooled
    slowly from no coupling.
    """
    priors, scores = priors_of(block, point), relative(block.scores(point).total())
    labels = block.stack.fields(point)[block.block]
    classes = np.arange(block.joint.max() + 1).reshape(-1, *(1,) * (labels.ndim - 1))

    def reached(start: np.ndarray, cooling: Sequence[float] = ()) -> tuple[float, np.ndarray]:
        soft = np.broadcast_to(
            start[:, None] == classes, (len(labels), len(classes), *labels.shape[1:])
        )
        for share in (*cooling, 1.0):
            soft, joint, bound = priors._replace(beta=share * priors.beta).relax(
                soft, scores, _PASSES
            )
        return bound, joint.argmax(0)

    alone = (each.reshape(-1, *classes.shape[1:]) for each in block.joint[:_MOST_ALONE])
    found = chain(map(reached, alone), [reached(labels, _COOLING)])
    bound, best = max(found, key=lambda each: each[0])
    is_better = bound > reached(labels, [1.0] * len(_COOLING))[0] + CLOSE
    return with_classes(block, point, best) if is_better else point


def with_classes(block: PixelTerms, point: Point, joint: np.ndarray) -> Point:
    """`point`, with the labels of these `joint` classes."""
    labels = block.stack.fields(point)
    labels[block.block] = np.moveaxis(block.joint[joint], -1, 0)
    return {**point, **block.stack.split(labels)}


def sureness(terms: PixelTerms, point: Point) -> np.ndarray:
    """Of each pixel's likeliest class, without its neighbours."""
    with np.errstate(invalid="ignore"):
        return softmax(terms.scores(point).total(), axis=0).max(0)
