"""The user's study, read once: `Spec`, then `prepare`, then `complete`.

`prepare` needs no label and no Q, so drawing rows and the checks before a paid request stand on it.
"""

from dippi_llm.study.columns import columns_named
from dippi_llm.study.restricted import check_restricted

__all__ = ["check_restricted", "columns_named"]
