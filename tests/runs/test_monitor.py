import threading
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from mlis.runs.monitor import Monitor


@given(st.integers(1, 3000))
def test_a_series_is_thinned_evenly_and_keeps_its_ends(count):
    monitor = Monitor()
    for step in range(count):
        monitor.record(step, {"loss/training": -step})
    steps, values = zip(*monitor.series["loss/training"], strict=True)
    assert min(count, 200) <= len(steps) <= 401 and (steps[0], steps[-1]) == (0, count - 1)
    assert values == tuple(-step for step in steps)
    assert steps[:-1] == tuple(range(0, count - 1, steps[1] if count > 1 else 1))


def test_tensorboard_reads_the_events_while_the_run_goes_on(tmp_path):
    with Monitor(folder=tmp_path) as monitor:
        monitor.record(7, {"estimate/probability": 0.25})
        (event,) = EventAccumulator(str(tmp_path)).Reload().Scalars("estimate/probability")
    assert (event.step, event.value) == (7, 0.25)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="no device that is always full")
def test_a_full_disk_ends_the_events_and_not_the_run(tmp_path, monkeypatch, caplog):
    threads = set(threading.enumerate())
    with monkeypatch.context() as patch, Monitor(folder=tmp_path) as monitor:
        patch.setattr(Path, "open", lambda _, *mode, **options: open("/dev/full", *mode, **options))  # noqa: PTH123, SIM115
        for step in range(100):
            monitor.record(step, {"loss/training": 1.0})
        assert set(threading.enumerate()) <= threads
    assert len(monitor.series["loss/training"]) == 100
    assert caplog.text.count("No space left") == 1
