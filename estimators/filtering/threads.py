"""Keep the linear algebra of a fit on one thread."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module

from threadpoolctl import threadpool_limits


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS and OpenMP for a block, or as a decorator.

    A fit's matrices are small, so that threads mostly wait for each other, for long on a busy machine. Sums that are
    split among them would also make the model depend on the number of cores.
    """
    import_module("scipy.linalg")  # which has a BLAS of its own, and only a library that is loaded can be limited
    with threadpool_limits(1):
        yield
