"""Where tasks run: local threads, or a distributed cluster."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

from stvol.engine.job import Execution


@dataclass(frozen=True)
class Threads:
    workers: int

    def compute(self, graph: dict[Any, Any], keys: list[Any], finished: Callable[[int, Any], None]) -> None:
        from dask.threaded import get

        numbers = {key: n for n, key in enumerate(keys)}

        def after_task(key: Any, result: Any, *context: Any) -> None:
            if key in numbers:
                finished(numbers[key], result)

        get(graph, keys, num_workers=self.workers, callbacks=[(None, None, None, after_task, None)])


@dataclass(frozen=True)
class Distributed:
    client: Any

    def compute(self, graph: dict[Any, Any], keys: list[Any], finished: Callable[[int, Any], None]) -> None:
        from distributed import as_completed

        numbers = {key: n for n, key in enumerate(keys)}
        for future in as_completed(self.client.get(graph, keys, sync=False), loop=self.client.loop):
            finished(numbers[future.key], future.result())


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def connect(execution: Execution) -> Iterator[Threads | Distributed]:
    if "distributed" in sys.modules:
        try:
            client = sys.modules["distributed"].default_client()
        except ValueError:
            pass
        else:
            yield Distributed(client)
            return
    with _blas().limit(limits=1):
        yield Threads(execution.workers or os.cpu_count() or 1)
