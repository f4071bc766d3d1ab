"""Work that needs a process of its own: to be killed, to have more devices, or because it might hang.

Each process is forked from one that has imported the sampler, but has not started JAX's threads.
"""

import gc
import multiprocessing
import os
import signal
import sys

import jax
import numpy as np
import problems

import imisjax
from imisjax.hardware import devices
from imisjax.importance import imis
from imisjax.runtime import parallel
from imisjax.xla import compiler

_CONTEXT = multiprocessing.get_context("spawn" if sys.platform != "linux" else "forkserver")
if sys.platform == "linux":
    _CONTEXT.set_forkserver_preload(["imisjax", "numpyro.contrib.control_flow"])


def apart(function, *arguments, seconds=400):
    """What it returned or raised. If a signal ended it, minus that signal's number."""
    ours, theirs = _CONTEXT.Pipe()
    process = _CONTEXT.Process(target=_report, args=(theirs, function, arguments), daemon=True)
    process.start()
    process.join(seconds)
    if process.is_alive():
        process.kill()
        raise TimeoutError(function)
    return ours.recv() if ours.poll() else process.exitcode


def _report(pipe, function, arguments):
    gc.disable()
    try:
        pipe.send(function(*arguments))
    except BaseException as error:
        pipe.send(error)


def fit_banana(folder, signal_number=0, words="", device_count=1):
    """In float32 by default, saving at every step. Returns how many devices IMIS used, and NUTS."""
    jax.config.update("jax_enable_x64", False)
    jax.config.update("jax_num_cpu_devices", device_count)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits "ignore"
    imis._SAVE_EVERY = 0
    used, prepare = {}, compiler.Program.prepare

    def spy(self, *args, **named):
        executable = prepare(self, *args, **named)
        shardings = jax.tree.leaves(executable.result().compiled.output_shardings)
        kind = "looped" if isinstance(self, compiler.LoopedProgram) else self._function.__name__
        used.setdefault(kind, set()).update(*(each.device_set for each in shardings))
        return executable

    def listener(progress):
        if words and words in progress.doing:
            os.kill(os.getpid(), signal_number)

    compiler.Program.prepare = spy
    data = imisjax.sample(problems.banana().model, sampler="both", nuts_ess=100, checkpoint=folder, progress=listener)
    data.to_netcdf(f"{folder}.nc", engine="h5netcdf")
    return len(used["looped"]), len(used["block"])


def mean_of_many_roots():
    root = parallel.Batched(lambda x: jax.numpy.linalg.cholesky(x * np.eye(60))[0, 0])
    return root(np.full(20_000, 4.0)).mean()


def fit_beside_accelerators(error=0.0, with_cpu=True):
    """Two of three host devices act as accelerators, whose log-likelihoods are too high by `error`.

    Returns the summary, the error of the log evidence, and the programs that the accelerators ran.
    """
    jax.config.update("jax_num_cpu_devices", 3)
    host, *others = jax.devices()
    devices.places = lambda: [devices.Place((host,), True), devices.Place(tuple(others), False)][not with_cpu :]
    launched, programs = parallel._launched, set()

    def faulty(program, place, turn, args, keep):
        outputs, seconds = launched(program, place, turn, args, keep)
        if not place.is_host:
            programs.add(program)
            outputs = outputs + error if error and isinstance(outputs, np.ndarray) else outputs
        return outputs, seconds

    parallel._launched, known = faulty, problems.easy()
    data = imisjax.sample(known.model, sampler="both", ess=2000)
    return imisjax.summary(data), abs(data.attrs["log_evidence"] - known.log_evidence), len(programs)
