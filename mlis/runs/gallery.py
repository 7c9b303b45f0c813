"""The paths of the worst runs, for the report. They are recorded on the way, since running them again would cost."""

import numpy as np

_KEPT = 12
_MOST_RECORDED = 4096


class Gallery:
    def __init__(self, has_paths: bool) -> None:
        self._room = _MOST_RECORDED if has_paths else 0
        self._paths, self._scores = np.empty((0, 0)), np.empty(0)
        self._is_whole = True

    def wants(self, count: int) -> bool:
        return count <= self._room

    def add(self, paths: np.ndarray, scores: np.ndarray) -> None:
        """`paths` has no columns for runs that were not recorded."""
        self._room = max(self._room - len(scores), 0)
        if not paths.shape[1] or self._paths.shape[1] not in (0, paths.shape[1]):
            self._is_whole = False
            return
        paths = np.concatenate([self._paths.reshape(-1, paths.shape[1]), paths])
        scores = np.concatenate([self._scores, scores])
        worst = np.argsort(-scores, kind="stable")[:_KEPT]
        self._paths, self._scores = paths[worst], scores[worst]

    @property
    def paths(self) -> np.ndarray | None:
        """(run, time), as scores. Safe paths are shown only if no worse one can have gone unrecorded."""
        shown = self._paths if self._is_whole else self._paths[self._scores >= 0]
        return shown if len(shown) else None
