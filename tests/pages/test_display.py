"""What a notebook shows: brief pages, figures on the user's axes, and progress."""

import json

import numpy as np
import pytest
from matplotlib.figure import Figure

import hivjax
from hivjax.progress import listening
from imisjax import Progress


def test_a_result_shows_its_verdict_and_users_text_stays_text(stored):
    stored.data.attrs["summary"] = json.dumps(stored.summary | {"title": "<b>mine</b>"})
    for page in (stored._repr_html_(), stored.study._repr_html_()):
        assert "&lt;b&gt;mine" in page and "<b>" not in page and "contact_rate" in page
    assert "samplers agree" in stored._repr_html_()


def test_figures_go_on_the_axes_given(stored):
    first, *others = Figure().subplots(1, 6)
    assert hivjax.plot.trend(stored, "incidence", "female", ax=first, label="Women") is first
    expected = stored.data["trends"]["incidence"].sel(sex="female").median(["chain", "draw"])
    np.testing.assert_allclose(first.lines[0].get_ydata(), expected)
    assert hivjax.plot.marginal(stored, "r0_start", ax=others[0]) is others[0] and others[0].patches
    assert hivjax.plot.joint(stored, "contact_rate", "r0_start", ax=others[1]).get_ylabel() == "r0_start"
    assert hivjax.plot.fit(stored, ax=others[2:]) == others[2:] and all(axes.lines for axes in others[2:])


def test_a_figure_of_something_unknown_says_what_there_is(stored):
    with pytest.raises(hivjax.InputError, match="Did you mean 'contact_rate'"):
        hivjax.plot.marginal(stored, "contactrate")
    with pytest.raises(hivjax.InputError, match="has 3 series"):
        hivjax.plot.fit(stored, ax=Figure().add_subplot())


def test_chains_are_offered_as_arviz_expects_them(stored):
    assert stored.chains["posterior"].sizes["chain"] > 1 and "diverging" in stored.chains["sample_stats"]


@pytest.mark.parametrize(("shown", "printed"), [(None, False), (False, False), (True, True)])
def test_progress_goes_to_a_log_only_if_it_is_asked_for(capsys, shown, printed):
    with listening(shown) as listener:
        listener(Progress("IMIS", "searching", 20))
    assert ("about 20 s left" in capsys.readouterr().err) == printed
