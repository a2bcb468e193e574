"""The limiter against simulated servers, on a clock that the test moves."""

import random

import pytest

from dippi_llm.elicit.transport.limits import RateLimiter


def simulate(accepts, seconds=60, fastest=1000):
    """The accepted requests a second, and the refused share, of a client that never runs dry."""
    now, accepted, refused = 0.0, 0, 0
    limiter = RateLimiter(clock=lambda: now)
    while now < seconds:
        now += max(limiter.delay(), 1 / fastest)
        limiter.started()
        if accepts(now):
            accepted += 1
            limiter.accepted()
        else:
            refused += 1
            limiter.refused(retry_after=1)
    return accepted / now, refused / (accepted + refused)


def bucket(rate, size):
    tokens, filled_at = size, 0.0

    def accepts(now):
        nonlocal tokens, filled_at
        tokens, filled_at = min(size, tokens + (now - filled_at) * rate), now
        has_token = tokens >= 1
        tokens -= has_token
        return has_token

    return accepts


def fixed_windows(rate):
    counts = {}

    def accepts(now):
        counts[int(now)] = counts.get(int(now), 0) + 1
        return counts[int(now)] <= rate

    return accepts


@pytest.mark.parametrize(
    ("accepts", "limit"),
    [(bucket(100, 100), 100), (bucket(100, 10), 100), (fixed_windows(100), 100), (bucket(8, 8), 8)],
)
def test_a_limit_is_approached_with_few_refusals(accepts, limit):
    rate, refused = simulate(accepts)
    assert rate > 0.8 * limit
    assert refused < 0.1


@pytest.mark.parametrize("share", [0.03, 0.1, 0.2])
def test_refusals_that_ignore_the_rate_do_not_choke_the_run(share):
    rng = random.Random(0)
    rate, _ = simulate(lambda now: rng.random() > share)
    assert rate > 0.9 * 1000 * (1 - share)


def test_the_rate_recovers_when_a_limit_is_lifted():
    limited = bucket(50, 50)
    rate, _ = simulate(lambda now: now > 10 or limited(now))
    assert rate > 500
