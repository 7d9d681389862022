import os
import subprocess
import sys
import threading
import time

import pytest

from kbr_filter.parallel import in_threads, threads_for
from kbr_filter.sideline import Sideline


def ready(jobs):
    sideline = Sideline(jobs)
    sideline.given(int)()
    return sideline


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_task_is_in_another_process_only_if_the_jobs_allow(jobs):
    sideline = ready(jobs)
    with sideline.started(os.getpid) as result:
        assert (result() == os.getpid()) == (jobs == 1)
    assert sideline.spare == jobs - 1
    assert (sideline.given(os.getpid)() == os.getpid()) == (jobs == 1)


def test_a_tasks_error_is_raised_and_unwanted_work_is_ended():
    sideline = ready(2)
    with sideline.started(int, "x") as result, pytest.raises(ValueError, match="'x'"):
        result()
    with sideline.started(time.sleep, 10**6):
        assert sideline.spare == 0
    with sideline.started(int, "7") as result:
        assert result() == 7


def test_a_task_that_no_helper_has_begun_is_not_waited_for():
    sideline = ready(2)
    with sideline.started(time.sleep, 10**6), sideline.started(os.getpid) as result:
        assert result() == os.getpid()


def test_a_task_that_was_ended_with_anothers_is_done_here():
    sideline = ready(2)
    with sideline.started(time.sleep, 10**6):
        result = sideline.given(os.getpid)
    assert result() == os.getpid()


def test_this_process_takes_over_from_a_helper_that_dies():
    sideline = Sideline(2)
    assert (
        sideline.given(
            eval, f"__import__('os').getpid() == {os.getpid()} or __import__('os')._exit(1)"
        )()
        is True
    )
    assert sideline.given(int, "7")() == 7


def test_a_forked_helper_has_the_imports_and_ends_with_a_killed_parent():
    script = """
import os, signal, wave
from kbr_filter.sideline import Sideline
question = f"__import__('os').getpid() != {os.getpid()} and 'wave' in __import__('sys').modules"
print(Sideline(2, forks=True).given(eval, question)(), flush=True)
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
    with ready(2) as sideline:
        sideline.given(time.sleep, 10**6, is_likely=True)
        assert sideline.spare == 0
