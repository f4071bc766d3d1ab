"""`overwrite` starts afresh whatever it is that keeps a stopped run from being resumed."""

import pytest
from steps import row, term

import hivjax
import imisjax
from imisjax.toolkit import Checkpoints

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::imisjax.ConvergenceWarning")]


def test_a_run_that_only_the_sampler_refuses_is_overwritten(study_of, tmp_path):
    def stop(progress):
        if "final draws" in str(progress):
            raise KeyboardInterrupt

    study = study_of([row("diagnoses", 2001, count=900)], term("diagnoses", family="poisson"))
    with pytest.raises(KeyboardInterrupt):
        hivjax.fit(study, tmp_path, sampler="imis", ess=500, progress=stop)
    saved = Checkpoints(tmp_path / "checkpoint", ())
    saved.save("inputs", saved.load("inputs") | {"the likelihood of another release": 1})
    with pytest.raises(imisjax.StorageError, match="cannot be resumed"):
        hivjax.fit(study, tmp_path, sampler="imis", ess=500, progress=False)
    assert hivjax.fit(study, tmp_path, sampler="imis", ess=500, progress=False, overwrite=True).summary["finished"]
