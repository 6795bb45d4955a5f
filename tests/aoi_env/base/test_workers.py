import multiprocessing
import os
from functools import partial

import pytest

from aoi_env.base.workers import Failed, Workers


def results_of(workers, calls):
    return [result for _, result in sorted(workers.as_completed(calls))]


@pytest.mark.slow
def test_workers_last_and_a_call_that_fails_or_dies_spares_the_others():
    with Workers(2) as workers:
        first, again = (set(results_of(workers, [os.getpid] * 6)) for _ in range(2))
        results = results_of(workers, [partial(abs, -1), partial(os._exit, 3), partial(divmod, 1, 0), partial(abs, -2)])
    assert first == again and len(first - {os.getpid()}) == 2
    assert results[::3] == [1, 2] and all(isinstance(result, Failed) for result in results[1:3])
    assert "code 3" in results[1].reason and results[2].reason.startswith("ZeroDivisionError: ")
    assert not multiprocessing.active_children()


@pytest.mark.slow
def test_without_reuse_each_call_has_a_process_of_its_own():
    with Workers(1, reuse=False) as workers:
        assert len(set(results_of(workers, [os.getpid] * 2))) == 2
