"""The Potts step for any model, against the model's own logp."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from enumeration import assert_frequencies, labellings, run
from pymc.sampling.mcmc import assign_step_methods
from pytensor.compile.ops import wrap_py

from unbleed import InputError, UnbleedWarning
from unbleed.custom_steps import PottsGibbs
from unbleed.models import Potts
from unbleed.models.lattice import agreement

pytestmark = pytest.mark.filterwarnings("ignore:The labels are drawn")
UNCOMPILED = {"mode": "FAST_COMPILE"}
SHAPE, RNG = (2, 3), np.random.default_rng(0)
IMAGE, COLOUR = RNG.normal(0.5, 0.4, SHAPE), RNG.normal(0.5, 0.4, (*SHAPE, 3))
COUNTS, SEEN = RNG.poisson(3, SHAPE), np.array([[1, 1, 0], [1, 0, 1]], bool)
LEVEL, TINTS = pt.constant([0.8, 0.2, 0.5]), pt.constant(RNG.random((3, 3)))


def model_with(declare, classes=(3, 2), **options):
    with pm.Model() as model:
        labels = Potts(
            "labels", options.pop("beta", 0.6), classes=classes, lattice=SHAPE, **options
        )
        declare(*(labels[..., source, :, :] for source in range(len(classes))))
    return model


def student(a, b):
    pm.StudentT("image", nu=4, mu=LEVEL[a] - 0.3 * b, sigma=0.2 + 0.1 * b, observed=IMAGE)


def poisson(a, b):
    pm.Poisson("counts", pt.exp(LEVEL[a] + b), observed=COUNTS)


def colour(a, b):
    covariance = 0.1 * np.eye(3) + 0.05
    pm.MvNormal("colour", TINTS[a] * (1 - 0.4 * b[..., None]), covariance, observed=COLOUR)


def mirrored(a, b):
    pm.Laplace("image", LEVEL[a] - 0.4 * b[:, ::-1], 0.3, observed=IMAGE)


def pinned(a, b):
    student(a, b)
    pm.Potential("pins", pt.where(pt.all(pt.eq(a[[0, 1], [0, 2]], [1, 0])), 0, -np.inf))


@pytest.mark.parametrize("declare", [student, poisson, colour, mirrored, pinned])
def test_frequencies_match_exact_enumeration(declare):
    classes = (3, 1) if declare is student else (2, 2)
    model = model_with(declare, classes, beta=[0.6, 0.3], neighbours=8 if declare is poisson else 4)
    every = labellings(classes, SHAPE)
    logp = model.compile_logp(**UNCOMPILED)
    log_weights = [logp({"labels": labels}) for labels in every]
    step = PottsGibbs(model=model, compile_kwargs=UNCOMPILED)
    draws = run(step, model.initial_point(), 2500 if declare is mirrored else 6000)
    assert_frequencies(draws, every, log_weights)
    if declare is pinned:
        assert all(each[0, 0, 0] == 1 and each[0, 1, 2] == 0 for each in draws)


def imputed(a, b):
    with pytest.warns(pm.exceptions.ImputationWarning):
        pm.Normal("image", LEVEL[a], 0.2, observed=np.where(SEEN, IMAGE, np.nan))


def mixture(a, b):
    parts = [pm.Normal.dist(LEVEL[a], 0.2), pm.Normal.dist(0.5 * b, 1.0)]
    pm.Mixture("image", [0.9, 0.1], parts, observed=IMAGE)


def latent(a, b):
    hidden = pm.Uniform("hidden", LEVEL[a] - 1, 1.5 + b)  # whose transform depends on the labels
    pm.Normal("image", hidden, 0.3, observed=IMAGE)


def tempered(a, b):
    student(a, b)
    pm.Potential("half", -0.5 * pm.modelcontext(None).observedlogp)  # in terms of value variables


LOCAL = {
    "seen pixels": lambda a, b: pm.Normal("t", LEVEL[a][SEEN], 0.2, observed=IMAGE[SEEN]),
    "imputed": imputed,
    "mixture": mixture,
    "latent": latent,
    "censored": lambda a, b: pm.Censored(
        "t", pm.Normal.dist(LEVEL[a], 0.3), 0, 1, observed=IMAGE.clip(0, 1)
    ),
    "categorical": lambda a, b: pm.Categorical(
        "t", pt.special.softmax(TINTS[a] * b[..., None], axis=-1), observed=COUNTS % 3
    ),
    "tensordot": lambda a, b: pm.Normal(
        "t",
        pt.tensordot(TINTS[:, :2], pt.stack([LEVEL[a], b]), 1),
        observed=COLOUR.transpose(2, 0, 1),
    ),
    "einsum": lambda a, b: pm.Normal(
        "t", pt.einsum("yxc,cd->yxd", TINTS[a], TINTS), observed=COLOUR
    ),
    "choose": lambda a, b: pm.Normal("t", pt.choose(b, [IMAGE, LEVEL[a]]), observed=IMAGE**2),
    "stacked choice": lambda a, b: pm.Normal(
        "t", pt.stack([IMAGE, LEVEL[a]])[b, *np.indices(SHAPE)], observed=IMAGE**2
    ),
    "transposed": lambda a, b: pm.Normal("t", LEVEL[a.T.ravel()], observed=IMAGE.ravel()),
    "enlarged": lambda a, b: pm.Normal(
        "t", pt.repeat(LEVEL[a], 3, 1), observed=COLOUR.reshape(2, 9)
    ),
    "written": lambda a, b: pm.Normal("t", pt.zeros((3, 3))[1:].set(LEVEL[a]), observed=TINTS),
    "summed": lambda a, b: pm.Potential("t", 2 - 0.5 * ((IMAGE - LEVEL[a]) ** 2).sum() / 0.1),
    "mean": lambda a, b: pm.Potential("t", pm.Normal("w", 3) * a.mean() - b.sum(0) @ IMAGE[0]),
    "broadcast sum": lambda a, b: pm.Potential("t", IMAGE * b + 0.1 * a.sum()),
    "forbidden": lambda a, b: pm.Potential("t", pt.where(pt.any(a + b > 2), -np.inf, b.sum())),
    "invalid class": lambda a, b: pm.Normal("t", 0, LEVEL[a] - 0.3, observed=IMAGE),
    "bare labels": lambda a, b: pm.Potential("t", a.owner.inputs[0].copy()),
    "tempered": tempered,
    "dropped row": lambda a, b: pm.Potential("t", pt.log(pt.constant([1.0, 0, 1])[a]).sum(-1)[0]),
    "shape only": lambda a, b: pm.Potential("t", pt.logsumexp(TINTS[a], -1).size * b),
    "no term": lambda a, b: None,
}


@pytest.mark.parametrize("name", LOCAL)
def test_scores_are_differences_of_the_logp(name):
    model = model_with(LOCAL[name])
    point, logp = model.initial_point(), model.compile_logp(**UNCOMPILED)
    (terms,) = PottsGibbs(model=model, compile_kwargs=UNCOMPILED).blocks
    point["labels"] = np.array([[[0, 2, 0], [2, 0, 0]], [[1, 0, 0], [0, 1, 1]]], "int8")
    scores = np.nan_to_num(np.add(*terms.scores(point)), nan=-np.inf, neginf=-np.inf)
    for pixel in np.ndindex(SHAPE):
        exact = []
        for joint in terms.joint:
            labels = point["labels"].copy()
            labels[:, *pixel] = joint
            with np.errstate(all="ignore"):
                exact.append(logp(point | {"labels": labels}) - 0.6 * agreement(labels, 4).sum())
        np.testing.assert_allclose(
            scores[:, *pixel] - scores[0, *pixel], exact - exact[0], atol=1e-6
        )


@wrap_py([pt.lmatrix], [pt.dmatrix])
def opaque(labels):
    return labels.astype(float)


NOT_LOCAL = {
    "Add": lambda a, b: pm.Normal("t", a[:, 1:] + a[:, :-1], observed=IMAGE[:, 1:]),
    "Sum": lambda a, b: pm.Normal("t", a.mean(), observed=IMAGE),
    "Matmul": lambda a, b: pm.Normal("t", LEVEL[a] @ TINTS, observed=IMAGE),
    "Cumsum": lambda a, b: pm.Normal("t", a.cumsum(1), observed=IMAGE),
    "Max": lambda a, b: pm.Potential("t", a.max()),
    "Mul": lambda a, b: pm.Potential("t", pm.Normal("zero at first") * a * pt.roll(a, 1, 1)),
    "Any": lambda a, b: pm.Potential("t", pt.where(pt.any(a), 0, -np.inf)),
    "SolveTriangular": lambda a, b: pm.MvNormal("t", LEVEL[a], np.eye(3) + 0.5, observed=IMAGE),
    "IncSubtensor": lambda a, b: pm.Normal("t", pt.zeros(2)[[0, 0, 1]].inc(a[0]), observed=[1, 1]),
    "pt.where": lambda a, b: pm.Potential("t", pt.constant(IMAGE)[pt.eq(a, 1)].sum()),
    "sampled too": lambda a, b: pm.Normal("t", a[pm.Bernoulli("row", 0.5)], observed=IMAGE[0]),
    "shape": lambda a, b: pm.Potential("t", -a[pt.eq(a, 1)].size),
    "Nonzero": lambda a, b: pm.Normal("t", pt.flatnonzero(a).shape[0], observed=0),
    "All": lambda a, b: pm.Potential("t", pt.where(pt.eq(a, 0).all(-1), 0, -np.inf)[0]),
    "opaque": lambda a, b: pm.Normal("t", opaque(a), observed=IMAGE),
}


@pytest.mark.parametrize("cause", NOT_LOCAL)
def test_terms_that_tie_pixels_together_are_refused_with_the_reason(cause):
    with pytest.raises(InputError, match=f"'labels' can't be sampled exactly: in 't', .*{cause}"):
        pm.sample(model=model_with(NOT_LOCAL[cause]), quiet=True)


def test_pm_sample_picks_it_beside_nuts():
    def declare(a, b):
        Potts("other", 1.0, classes=[2], lattice=(4, 4))
        pm.Normal("image", pm.Normal("level", shape=3)[a], observed=IMAGE)

    chosen = assign_step_methods(model_with(declare))[1]
    assert {kind: [v.name for v in each] for kind, each in chosen.items()} == {
        PottsGibbs: ["labels", "other"],
        pm.NUTS: ["level"],
    }


def test_batches_and_separate_variables_are_drawn_jointly():
    with pm.Model() as model:
        pages = Potts("pages", 0.1, classes=[2], lattice=SHAPE, size=2)
        stamp = Potts("stamp", 0.1, classes=[3], lattice=SHAPE, neighbours=8)
        code = pages[0, 0] + 2 * pages[1, 0] + 4 * stamp[0]
        pm.Normal("image", code, 0.01, observed=[[0, 11, 5], [6, 3, 8]])
    point, _ = PottsGibbs(model=model, compile_kwargs=UNCOMPILED).step(model.initial_point())
    found = point["pages"][0, 0] + 2 * point["pages"][1, 0] + 4 * point["stamp"][0]
    assert found.tolist() == [[0, 11, 5], [6, 3, 8]]


def test_a_pixel_with_no_possible_class_is_named():
    model = model_with(lambda a, b: pm.Potential("t", np.where(SEEN, 0, np.nan) * a))
    with pytest.raises(InputError, match="no class has a finite logp at row 0, column 2"):
        PottsGibbs(model=model, compile_kwargs=UNCOMPILED).step(model.initial_point())


def test_an_invalid_parameter_in_an_unused_branch_is_not_taken_for_a_ban():
    def declare(a, b):
        pm.Potential("t", pt.where(b, pm.logp(pm.Normal.dist(0, 1.0 * b), 0), 0))

    model = model_with(declare)
    with pytest.raises(InputError, match="in 't', some class gives a distribution an invalid"):
        PottsGibbs(model=model, compile_kwargs=UNCOMPILED).step(model.initial_point())


@pytest.mark.parametrize(
    ("declare", "caution"),
    [(mirrored, "one field at a time, while 'image'"), (latent, "given 'hidden'")],
)
def test_labels_that_may_be_held_at_their_start_come_with_a_warning(declare, caution):
    with pytest.warns(UnbleedWarning, match=caution):
        PottsGibbs(model=model_with(declare), compile_kwargs=UNCOMPILED)


def test_fields_that_no_term_ties_need_no_warning():
    model = model_with(
        lambda *fields: pm.Normal("t", pt.stack(fields), observed=np.ones((4, *SHAPE))), [3] * 4
    )
    step = PottsGibbs(model=model, compile_kwargs=UNCOMPILED)
    assert len(step.blocks) == 4 and not step.cautions


def test_a_list_of_random_betas_brings_the_normaliser():
    with pm.Model():
        fixed = Potts("fixed", [0.5, 1], classes=(2, 2), lattice=SHAPE)
        free = Potts("free", [pm.HalfNormal("beta"), 1.0], classes=(2, 2), lattice=SHAPE)
    assert free.owner.op.normalised and not fixed.owner.op.normalised


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"classes": 2}, "a number for each source"),
        ({"classes": [200]}, "from 1 to 127"),
        ({"lattice": (2, 3, 3, 3)}, "height, width"),
        ({"beta": -0.5}, "0 or more"),
        ({"neighbours": 6}, "4 or 8"),
        ({"beta": [1, 2, 3]}, "one for each of 2 sources"),
    ],
)
def test_bad_settings_name_their_cause(changes, cause):
    with pytest.raises(InputError, match=cause):
        Potts.dist(**{"beta": 1.0, "classes": (2, 2), "lattice": SHAPE, **changes})
