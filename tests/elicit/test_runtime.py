import gc

import pytest

from dippi_llm import ElicitationError
from dippi_llm.elicit.runtime import collected_rarely
from tests.elicit.helpers import ask, texts


@pytest.fixture(autouse=True)
def usual():
    before = gc.get_threshold()
    yield before
    gc.set_threshold(*before)


def test_a_run_that_is_cut_short_puts_the_collector_back(serve, usual):
    seen = []
    serve(intercept=lambda body: seen.append(gc.get_threshold()[0]))
    with pytest.raises(ElicitationError, match="max_requests"):
        ask(texts(100), max_requests=30)
    assert max(seen) > usual[0]
    assert gc.get_threshold() == usual


def test_runs_that_overlap_put_it_back_too(usual):
    first, second = collected_rarely(), collected_rarely()
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    second.__exit__(None, None, None)
    assert gc.get_threshold() == usual


def test_a_collector_that_the_caller_turned_off_stays_off():
    gc.set_threshold(0)
    with collected_rarely():
        assert gc.get_threshold()[0] == 0
