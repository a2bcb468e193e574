import pytest

from dippi_llm import InputError, estimate_cost
from tests.elicit.helpers import STARS, ask, texts


def test_the_dry_run_is_net_of_the_cache_and_sends_nothing(server):
    data = [*texts(100), "text 0", ""]
    cold = estimate_cost(data, STARS, "toy")
    assert (cold.rows, cold.cached_rows, cold.requests, cold.cost) == (102, 0, 100, None)
    assert "rules of thumb" in str(cold)
    ask(texts(10))
    warm = estimate_cost(data, STARS, "toy", input_price=2, output_price=10)
    assert len(server.requests) == 10
    usage = ask(data[:-1]).usage
    assert (warm.cached_rows, warm.requests) == (11, usage["requests"])
    assert warm.cost == pytest.approx(
        (2 * usage["input_tokens"] + 10 * usage["output_tokens"]) / 1e6, rel=0.05
    )
    with pytest.raises(InputError, match="both input_price and output_price"):
        estimate_cost(data, STARS, "toy", input_price=2)


def test_the_dry_run_knows_that_each_draw_takes_a_request(serve):
    serve(most_choices=1)
    ask(texts(2), method="samples", samples=4)
    assert estimate_cost(texts(5), STARS, "toy", method="samples", samples=4).requests == 3 * 4
    assert estimate_cost(texts(2), STARS, "toy", method="samples", samples=10).requests == 2 * 6
