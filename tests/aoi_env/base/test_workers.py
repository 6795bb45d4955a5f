import multiprocessing
import os
from functools import partial

import pytest

from aoi_env.base.threads import thread_limit
from aoi_env.base.workers import Died, Workers


@pytest.mark.slow
def test_workers_last_and_one_that_dies_spares_the_other_calls():
    done = []
    with thread_limit(2), Workers() as workers:
        first, again = (set(workers.run([os.getpid] * 6, done.append)) for _ in range(2))
        results = workers.run([partial(abs, -1), partial(os._exit, 3), partial(abs, -2), partial(abs, -3)], done.append)
    assert first == again and len(first - {os.getpid()}) == 2
    assert results[0] == 1 and results[2:] == [2, 3] and isinstance(results[1], Died) and "code 3" in results[1].reason
    assert done[-5:] == [0, 0.25, 0.5, 0.75, 1] and not multiprocessing.active_children()
