import signal
import socket
import subprocess
import sys

import numpy as np
import pytest
from warming_rod import DBFE, TIMES, on_ranks, write_case

umbridge = pytest.importorskip("umbridge")


def test_the_real_client(stored, tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    command = [*DBFE, "serve", write_case(tmp_path), "--expansion", stored, "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            url = server.stdout.readline().split()[-1]
            assert url.startswith("http://127.0.0.1:")  # as the socket itself reports
            models = {name: umbridge.HTTPModel(url, name) for name in umbridge.supported_models(url)}
            for name in ("simulator", "expansion"):
                assert (models[name].get_input_sizes(), models[name].get_output_sizes()) == ([2], [1])
                np.testing.assert_allclose(models[name]([[2, 1.2]]), [[3.2]], rtol=1e-6)
                np.testing.assert_allclose(
                    models[f"{name}-readings"]([[2, 1.2]]), [2 + 1.2 * TIMES], rtol=1e-6
                )
                with pytest.raises(Exception, match="finite numbers"):
                    models[name]([[2, "one"]])
            with pytest.raises(Exception, match="beyond its reach"):
                models["expansion"]([[2, 40]])
            np.testing.assert_allclose(models["simulator"]([[2, 40]]), [[42]])
            server.send_signal(signal.SIGINT)
            assert server.wait(60) == 0
        finally:
            server.kill()


def test_a_taken_port_is_refused(dbfe):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        status, message = dbfe("serve", "rod.toml", "--port", taken.getsockname()[1])
    assert status == 2 and "Cannot listen" in message


def test_a_missing_extra_takes_one_line(dbfe, monkeypatch):
    monkeypatch.setitem(sys.modules, "umbridge", None)
    status, message = dbfe("serve", "rod.toml", "--port", 0)
    assert status == 2 and "dbfe-fem[serve]" in message and message.count("\n") == 1


def test_several_ranks_are_refused(tmp_path):
    done = on_ranks(2, *DBFE, "serve", write_case(tmp_path), "--port", 0)
    assert done.returncode == 2 and done.stderr.count("Leave out mpiexec") == 1
