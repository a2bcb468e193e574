"""The page on which people label: what it shows, who gets which row, and its server."""

from dippi_llm.labeling.page.links import coders_for
from dippi_llm.labeling.page.sampler import BackgroundSampler
from dippi_llm.labeling.page.server import LOOPBACK, Server
from dippi_llm.labeling.page.session import Session

__all__ = ["LOOPBACK", "BackgroundSampler", "Server", "Session", "coders_for"]
