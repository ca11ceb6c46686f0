"""Limits on the threads of the linear algebra libraries."""

from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_thread() -> Any:
    """A context in which BLAS uses one thread: the matrices here are too small to share out."""
    return _thread_pools().limit(limits=1, user_api="blas")
