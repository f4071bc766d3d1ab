import dataclasses
import gc
import os
from importlib.metadata import version
from pathlib import Path

import pytest
from hypothesis import settings

from hivjax import process

# Tests, and the commands that they start, share compiled code. It is keyed by content, so it cannot go stale.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".pytest_cache" / "jax"))
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
os.environ["JAX_ENABLE_X64"] = "1"
os.environ["XDG_STATE_HOME"] = str(Path(__file__).parents[1] / ".pytest_cache" / "state")
os.environ["MPLBACKEND"] = "Agg"

settings.register_profile("quick", derandomize=True, max_examples=100, deadline=None, database=None)
settings.load_profile("quick")
process.tune_memory()


def pytest_configure(config):
    """The quick tests run most programs once, so compiling is their cost, and these flags cut it to a third.

    The sampler's programs set their own level of optimisation. The slow and manual tests compile as users do.
    """
    # Or the guard would hide that one of our own models is compiled wrongly.
    config.addinivalue_line("filterwarnings", "error:The model's fast compiled form")
    if config.option.markexpr == "not slow and not manual":
        flags = ["--xla_backend_optimization_level=0"]
        if version("jaxlib").startswith("0.10."):  # a release aborts on a flag that it does not know
            slow_passes = "xla_cpu_disable_loop_unrolling,xla_cpu_disable_slp_vectorizer,-enable-misched=0,-disable-lsr"
            flags += ["--xla_cpu_use_fusion_emitters=false", f"--xla_backend_extra_options={slow_passes}"]
        os.environ.setdefault("XLA_FLAGS", " ".join(flags))


def pytest_unconfigure():
    gc.freeze()  # or Python spends seconds on collecting before it ends


@pytest.fixture(scope="session")
def stored_once():
    import hivjax

    return hivjax.load_result(Path(__file__).parent / "stored" / "format-1")


@pytest.fixture
def stored(stored_once):
    """A fit of South Africa, with few draws. It is a copy, which a test may change."""
    return dataclasses.replace(stored_once, data=stored_once.data.copy(deep=True))


@pytest.fixture
def plant(monkeypatch):
    """Passes the outputs of every tuned program through `fault(args, outputs)`."""
    from imisjax.xla import compiler

    def planted(fault):
        call = compiler.Executable.__call__

        def faulty(self, *args, keep):
            outputs = call(self, *args, keep=lambda x: x)
            return keep(fault(args, outputs) if self.is_tuned else outputs)

        monkeypatch.setattr(compiler.Executable, "__call__", faulty)

    return planted


@pytest.fixture
def streams_of(capsys):
    """Run `hivjax ...` in this process, which saves importing JAX. Returns its `out` and `err`."""
    from hivjax.commands import cli

    def run(*arguments, status=0):
        with pytest.raises(SystemExit) as ended:
            cli.main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert ended.value.code == status, printed.err + printed.out
        return printed

    return run


@pytest.fixture
def command(streams_of):
    """The same, with all that it printed as one line."""

    def run(*arguments, status=0):
        printed = streams_of(*arguments, status=status)
        return " ".join((printed.out + printed.err).split())

    return run


@pytest.fixture(scope="session")
def study_of(tmp_path_factory):
    """Loads a study of the model in steps.py. That is tried once, where each study would otherwise try it again."""
    import steps

    import hivjax
    from hivjax.models.user import loading

    folder = tmp_path_factory.mktemp("terms")
    kept = {}

    def load(rows, terms, priors="", own=steps.OWN, model=steps.MODEL, base=steps.PRIORS, data="", **changes):
        (folder / "own.py").write_text(own)
        with pytest.MonkeyPatch.context() as patch:
            complete = loading._completed
            patch.setattr(loading, "_completed", lambda *x: kept.get(model) or kept.setdefault(model, complete(*x)))
            return hivjax.load_study(steps.written(folder, rows, terms, base + priors, model, data), **changes)

    return load
