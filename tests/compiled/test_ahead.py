import time

from tailcycle.compiled import ahead
from tailcycle.compiled.kernel import cache_entry
from tailcycle.models.returns.kernels.gpd import least_log_scale


def test_a_second_process_fills_the_cache_and_is_not_started_again(tmp_path, monkeypatch):
    monkeypatch.setenv("TAILCYCLE_CACHE", str(tmp_path))
    monkeypatch.setattr(ahead, "usable_cores", lambda: 2)
    entry, deadline = cache_entry(least_log_scale.function), time.monotonic() + 120
    with ahead.compiling_ahead([least_log_scale]):
        while not any(entry.rglob("*.nbc")):
            assert time.monotonic() < deadline
            time.sleep(0.05)
    monkeypatch.setattr(ahead.subprocess, "Popen", None)
    with ahead.compiling_ahead([least_log_scale]):
        pass
