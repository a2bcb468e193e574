"""The user's study, read once: `Spec`, then `prepare`, then `complete`.

`prepare` needs no label and no Q, so drawing rows and the checks before a paid request stand on it.
"""

from dippi_llm.study.columns import columns_named

__all__ = ["columns_named"]
