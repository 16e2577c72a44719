"""Runs asynchronous code for blocking callers, on an event loop in a thread of its own."""

import asyncio
import queue
import sys
import threading
from collections.abc import AsyncGenerator, AsyncIterator, Coroutine, Generator, Iterable
from concurrent.futures import Future
from typing import Any, TypeVar

T = TypeVar("T")
_END: Any = object()


class Bridge:
    """The loop runs between calls too, so sockets answer pings, and a caller may have a loop of its own."""

    def __init__(self) -> None:
        started: Future[tuple[asyncio.AbstractEventLoop, asyncio.Event]] = Future()

        async def serve() -> None:
            stop = asyncio.Event()
            started.set_result((asyncio.get_running_loop(), stop))
            await stop.wait()

        self.closed = False
        self._thread = threading.Thread(
            target=asyncio.run, args=[serve()], name="kalmand-client", daemon=True
        )
        self._thread.start()
        self._loop, self._stop = started.result()

    def call(self, coroutine: Coroutine[Any, Any, T]) -> T:
        if self.closed:
            coroutine.close()
            raise RuntimeError("the client is closed")
        future = asyncio.run_coroutine_threadsafe(coroutine, self._loop)
        try:
            return future.result()
        finally:
            future.cancel()

    def iterate(self, items: AsyncGenerator[T, None]) -> Generator[T, None, None]:
        # After Ctrl-C a cancelled step may still be unwinding, and a running generator cannot be closed.
        turn = asyncio.Lock()

        async def step() -> T:
            async with turn:
                return await anext(items, _END)

        async def finish() -> None:
            async with turn:
                await items.aclose()

        try:
            while (item := self.call(step())) is not _END:
                yield item
        finally:
            if self._can_wait():
                self.call(finish())

    def close(self, last: Coroutine[Any, Any, None]) -> None:
        """Run `last`, cancel whatever else is running, and end the thread."""
        if self.closed:
            last.close()
            return
        wait = self._can_wait()
        self.closed = True
        asyncio.run_coroutine_threadsafe(last, self._loop).add_done_callback(
            lambda _: self._loop.call_soon_threadsafe(self._stop.set)
        )
        if wait:
            self._thread.join()

    def _can_wait(self) -> bool:
        # The garbage collector can get here on the loop's own thread, or after that thread has been frozen.
        return not (self.closed or sys.is_finalizing() or threading.current_thread() is self._thread)


async def from_thread(items: Iterable[T]) -> AsyncIterator[T]:
    """Draw items on demand in another thread, so that a source that waits for a sensor delays no reply."""
    wanted: queue.SimpleQueue[Future[T] | None] = queue.SimpleQueue()
    iterator = iter(items)

    def draw() -> None:
        while (future := wanted.get()) is not None and future.set_running_or_notify_cancel():
            try:
                future.set_result(next(iterator, _END))
            except BaseException as error:
                future.set_exception(error)

    # Not an executor, whose threads are joined at exit: the source may block for ever.
    threading.Thread(target=draw, name="kalmand-source", daemon=True).start()
    try:
        while True:
            future: Future[T] = Future()
            wanted.put(future)
            if (item := await asyncio.wrap_future(future)) is _END:
                return
            yield item
    finally:
        wanted.put(None)
