"""The count of what a run has spent, and its hard cap."""

import math
from collections import Counter

from dippi_llm.elicit.chat import Reply
from dippi_llm.errors import ElicitationError, option


class Ledger:
    def __init__(self, max_requests: int | None) -> None:
        self._max_requests = max_requests
        self.requests = self._set_aside = 0
        self._bought: set[str] = set()
        self._paid_tokens = [0, 0]
        self.forget_rows()

    def forget_rows(self) -> None:
        """Start the rows' count again, as when the method changes. What was paid stays paid."""
        self._cached = self.replies_after_thinking = 0
        self._cached_tokens = [0, 0]
        self.model_versions: Counter[str] = Counter()

    def spend(self, requests: int = 1) -> None:
        """Count requests that are about to be sent, or refuse them."""
        if self.requests + requests > self._limit:
            raise ElicitationError(
                f"The run needs more than {option('max_requests', self._max_requests)}. Raise it "
                f"and run again to go on from here, or pass {option('cache_only', True)} for the "
                "rows answered so far."
            )
        self.requests += requests

    def give_back(self, requests: int) -> None:
        """For requests that were counted, and that the provider never took on."""
        self.requests -= requests

    @property
    def is_all_set_aside(self) -> bool:
        return bool(self._set_aside) and self.requests + self._set_aside >= self._limit

    @property
    def _limit(self) -> float:
        return math.inf if self._max_requests is None else self._max_requests

    def set_aside(self, wanted: int, claimants: int) -> int:
        """A fair share of the requests that are left, for a worker to spend without asking."""
        share = int(min(wanted, (self._limit - self.requests - self._set_aside) / claimants))
        self._set_aside += share
        return share

    def settle(self, share: int, spent: int) -> None:
        self._set_aside -= share
        self.requests += spent

    def bought(self, key: str, reply: Reply) -> None:
        self._bought.add(key)
        self.paid(reply)

    def paid(self, reply: Reply) -> None:
        _add_tokens(self._paid_tokens, [reply])

    def used(self, keys: list[str], replies: list[Reply]) -> None:
        """Count the replies behind finished rows."""
        self.model_versions.update([model for each in replies if (model := each.get("model"))])
        self.replies_after_thinking += sum(["reasoned" in each for each in replies])
        bought = self._bought
        old = [each for key, each in zip(keys, replies, strict=True) if key not in bought]
        self._cached += len(old)
        _add_tokens(self._cached_tokens, old)

    def usage(self) -> dict[str, int]:
        return {
            "requests": self.requests,
            "cached": self._cached,
            "input_tokens": self._paid_tokens[0],
            "output_tokens": self._paid_tokens[1],
            "total_input_tokens": self._paid_tokens[0] + self._cached_tokens[0],
            "total_output_tokens": self._paid_tokens[1] + self._cached_tokens[1],
        }


def _add_tokens(totals: list[int], replies: list[Reply]) -> None:
    for reply in replies:
        input_tokens, output_tokens = reply.get("usage", (0, 0))
        totals[0] += input_tokens
        totals[1] += output_tokens
