"""Parallel work, on threads or on a Dask cluster.

>>> with open_executor(num_threads=2) as executor:
...     list(executor.map(len, ["one", "three"]))
[3, 5]
"""

from typing import TYPE_CHECKING

from kaldipy._exports import lazy_exports

if TYPE_CHECKING:
    from kaldipy.parallel.executor import Executor, open_executor

__all__ = ["Executor", "open_executor"]
__getattr__, __dir__ = lazy_exports(__name__)
