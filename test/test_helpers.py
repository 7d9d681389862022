import os
import subprocess
import sys
import threading
import time

import pytest

from kbr_filter.parallel.helpers import Helpers
from kbr_filter.parallel.jobs import in_threads, threads_for


def ready(jobs):
    helpers = Helpers(jobs)
    helpers.given(int)()
    return helpers


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_task_is_in_another_process_only_if_the_jobs_allow(jobs):
    helpers = ready(jobs)
    with helpers.started(os.getpid) as result:
        assert (result() == os.getpid()) == (jobs == 1)
    assert helpers.spare == jobs - 1
    assert (helpers.given(os.getpid)() == os.getpid()) == (jobs == 1)


def test_a_tasks_error_is_raised_and_unwanted_work_is_ended():
    helpers = ready(2)
    with helpers.started(int, "x") as result, pytest.raises(ValueError, match="'x'"):
        result()
    with helpers.started(time.sleep, 10**6):
        assert helpers.spare == 0
    with helpers.started(int, "7") as result:
        assert result() == 7


def test_a_task_that_no_helper_has_begun_is_not_waited_for():
    helpers = ready(2)
    with helpers.started(time.sleep, 10**6), helpers.started(os.getpid) as result:
        assert result() == os.getpid()


def test_a_task_that_was_ended_with_anothers_is_done_here():
    helpers = ready(2)
    with helpers.started(time.sleep, 10**6):
        result = helpers.given(os.getpid)
    assert result() == os.getpid()


def test_this_process_takes_over_from_a_helper_that_dies():
    helpers = Helpers(2)
    assert (
        helpers.given(
            eval, f"__import__('os').getpid() == {os.getpid()} or __import__('os')._exit(1)"
        )()
        is True
    )
    assert helpers.given(int, "7")() == 7


def test_a_forked_helper_has_the_imports_and_ends_with_a_killed_parent():
    script = """
import os, signal, wave
from kbr_filter.parallel.helpers import Helpers
question = f"__import__('os').getpid() != {os.getpid()} and 'wave' in __import__('sys').modules"
print(Helpers(2, forks=True).given(eval, question)(), flush=True)
os.kill(os.getpid(), signal.SIGKILL)
"""
    # The helper holds the pipe too, so this returns only once it has ended.
    done = subprocess.run(
        [sys.executable, "-c", script], stdout=subprocess.PIPE, text=True, timeout=60, check=False
    )
    assert done.stdout == "True\n"


@pytest.mark.parametrize("jobs", [1, 2])
def test_threads_keep_the_order_and_run_only_if_the_jobs_allow(jobs):
    with threads_for(jobs):
        numbers, threads = zip(
            *in_threads(lambda n: (n, threading.get_ident()), range(9)), strict=True
        )
    assert numbers == tuple(range(9))
    assert (threading.get_ident() in threads) == (jobs == 1)


def test_no_guess_queues_behind_a_likely_task():
    with ready(2) as helpers:
        helpers.given(time.sleep, 10**6, is_likely=True)
        assert helpers.spare == 0
