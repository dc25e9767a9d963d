import signal

import nutpie
import pytest


def test_ctrl_c_while_the_chains_start_still_stops_them(case_a, monkeypatch):
    start, started = nutpie.sample, []

    def interrupted(*arguments, **options):
        started.append(start(*arguments, **options))
        signal.raise_signal(signal.SIGINT)
        return started[0]

    monkeypatch.setattr(nutpie, "sample", interrupted)
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            case_a.fit("nuts", seed=1, tune=10**6)
        assert started[0].is_finished
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, usual)
