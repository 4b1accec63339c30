"""Runs a function in a process that has used neither a device nor autograd, and has the imports done."""

import contextlib
import multiprocessing
import traceback
from multiprocessing import forkserver

import pytest
import torch


@contextlib.contextmanager
def server(*modules):
    multiprocessing.set_forkserver_preload(list(modules))
    try:
        yield
    finally:
        forkserver._forkserver._stop()


def run(function, *arguments):
    ours, theirs = multiprocessing.Pipe(duplex=False)
    process = multiprocessing.get_context("forkserver").Process(target=_run, args=(function, arguments, theirs))
    process.start()
    theirs.close()
    try:
        error, result = ours.recv()
    finally:
        process.kill()
        process.join()
    if error:
        pytest.fail(error, pytrace=False)
    return result


def _run(function, arguments, pipe):
    torch.set_num_threads(1)
    try:
        pipe.send(("", function(*arguments)))
    except BaseException:
        pipe.send((traceback.format_exc(), None))
