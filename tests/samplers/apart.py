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
from imisjax import imis, parallel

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


def fit_banana(folder, signal_number=0, words="", devices=1):
    """In float32 by default, saving at every step. Returns how many devices IMIS used, and NUTS."""
    jax.config.update("jax_enable_x64", False)
    jax.config.update("jax_num_cpu_devices", devices)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits "ignore"
    imis._SAVE_EVERY = 0
    used, prepare = {}, parallel.Compiled.prepare

    def spy(self, turn, *args, **named):
        executable = prepare(self, turn, *args, **named)
        shardings = jax.tree.leaves(executable.result().output_shardings)
        used.setdefault(self._function.__name__, set()).update(*(each.device_set for each in shardings))
        return executable

    def listener(progress):
        if words and words in progress.doing:
            os.kill(os.getpid(), signal_number)

    parallel.Compiled.prepare = spy
    data = imisjax.sample(problems.banana().model, sampler="both", nuts_ess=100, checkpoint=folder, progress=listener)
    data.to_netcdf(f"{folder}.nc", engine="h5netcdf")
    return len(used["first_blocks"]), len(used["block"])


def mean_of_many_roots():
    root = parallel.Batched(lambda x: jax.numpy.linalg.cholesky(x * np.eye(60))[0, 0])
    return root(np.full(20_000, 4.0)).mean()
