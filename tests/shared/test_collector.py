"""Pausing the garbage collector leaves it as the user had it."""

import gc
import weakref

import pytest

from bayespen.collector import uncollected


def test_it_resumes_after_an_error_and_after_the_outermost_pause():
    with pytest.raises(KeyError), uncollected():
        with uncollected():
            assert not gc.isenabled()
        assert not gc.isenabled()
        raise KeyError
    assert gc.isenabled()


def test_garbage_from_a_long_pause_is_still_collected():
    class Circle:
        pass

    with uncollected():
        many, circle = [[] for _ in range(100_000)], Circle()
        circle.itself, circle.many, alive = circle, many, weakref.ref(circle)
    del circle
    gc.collect()
    assert alive() is None


def test_a_collector_that_the_user_turned_off_stays_off():
    gc.disable()
    try:
        with uncollected():
            pass
        assert not gc.isenabled()
    finally:
        gc.enable()
