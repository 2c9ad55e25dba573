import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
from fits import TRUTH, converged_fit, quiet_fit

from unbleed import InputError, ModelSpec
from unbleed.analysis import plots, posterior_check


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("mixing", ["shared", "cross"])
def test_the_class_ellipses_sit_on_the_data(mixing):
    fit = quiet_fit(TRUTH.x, ModelSpec(channel_mixing=mixing), engine="mean-field")
    ellipses = plots.plot_joint_histogram(fit, channel=2).axes[0].patches
    paper = TRUTH.x[:, (TRUTH.labels == 0).all(0), 2]
    assert len(ellipses) == 4
    np.testing.assert_allclose(ellipses[0].center, paper.mean(1), atol=0.02)


def test_image_plots_have_a_panel_for_each_image():
    fit = converged_fit()
    figures = (fit.plot(), plots.plot_residuals(fit), plots.plot_disagreement(fit))
    figures += (plots.plot_check(fit, posterior_check(fit)),)
    assert [sum(len(ax.images) for ax in figure.axes) for figure in figures] == [10, 2, 2, 4]


@pytest.mark.filterwarnings("error::FutureWarning")
def test_trace_and_rank_plots_choose_entries():
    fit = converged_fit()
    assert len(plots.plot_trace(fit).axes) == 8
    assert len(plots.plot_trace(fit, "mixing").axes) == 12
    titles = [
        ax.get_title() for ax in plots.plot_rank(fit, ["potts_energy[0]", "mixing[0, 0, 1]"]).axes
    ]
    assert {"potts_energy[0]", "mixing[0, 0, 1]"} <= set(titles)
    with pytest.raises(InputError, match="selects 0 entries"):
        plots.plot_trace(fit, "nothing")


def test_one_of_a_kind_is_named_in_the_singular():
    fit = quiet_fit(TRUTH.x[:1, ..., :1], ModelSpec(sources=1), engine="mean-field")
    assert re.match(r"1 source from 1 mixture of \d+ x \d+ pixels and 1 channel, by", repr(fit))
    assert repr(converged_fit()).startswith("2 sources from 2 mixtures")
    with pytest.raises(InputError, match="1 mixture and 1 channel,"):
        plots.plot_joint_histogram(fit)


def test_a_result_shows_itself_in_a_notebook():
    page = converged_fit()._repr_html_()
    assert "Converged" in page and "data:image/png" in page and "noise_var[1, 2]" in page
    assert not plt.get_fignums()
