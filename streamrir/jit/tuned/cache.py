"""numba's cache, read even from a folder that cannot be written, as in a container. numba passes such a folder over."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core import caching


def _cache_class(stock_locator: Any) -> Any:
    class Locator(stock_locator):
        @classmethod
        def from_function(cls, function: Any, file: str) -> Any:
            return cls(function, file)

        def get_source_stamp(self) -> None:
            """The function's name holds its fingerprint. A file's time would not survive in every image."""

    class Implementation(caching.CompileResultCacheImpl):
        _locator_classes = [Locator]  # noqa: RUF012

    class Cache(caching.FunctionCache):
        _impl_class = Implementation

    return Cache


# The folder that the user gave, the package's and the home folder. Their classes' names differ between releases.
_GIVEN, *_USUAL = map(_cache_class, caching.CacheImpl._locator_classes[:3])


class Caches(caching.NullCache):
    """Those in numba's folders, in its order, up to the first that can be written."""

    cache_path: Any = None  # where the code was found or kept

    def __init__(self, function: Callable[..., Any]) -> None:
        self._caches = []
        for kind in (_GIVEN, *_USUAL) if numba.config.CACHE_DIR else _USUAL:  # type: ignore[attr-defined]
            self._caches.append(kind(function))
            with suppress(OSError):
                self._caches[-1]._impl.locator.ensure_cache_path()
                break

    def load_overload(self, signature: Any, context: Any) -> Any:
        for cache in self._caches:
            try:
                if found := cache.load_overload(signature, context):
                    self.cache_path = cache.cache_path
                    return found
            except Exception:  # a damaged file fails in many ways
                with suppress(OSError):
                    cache.flush()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(OSError):
            self._caches[-1].save_overload(signature, result)
            self.cache_path = self._caches[-1].cache_path
