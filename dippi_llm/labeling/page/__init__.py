"""The page on which people label: what it shows, who gets which row, and its server."""

from dippi_llm.labeling.page.sampler import BackgroundSampler
from dippi_llm.labeling.page.server import LOOPBACK, Server
from dippi_llm.labeling.page.session import Session
from dippi_llm.labeling.page.task import Choice, Task

__all__ = ["LOOPBACK", "BackgroundSampler", "Choice", "Server", "Session", "Task"]
