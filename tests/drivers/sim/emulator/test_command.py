from types import SimpleNamespace

from backbench.controller.cli.commands import emulate


def test_only_force_replaces_a_users_file(cli, emulated_bench, tmp_path, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    emulated_bench("pluto-1x1")  # It skips where no emulator can run.
    monkeypatch.setattr(emulate, "time", SimpleNamespace(sleep=interrupt))
    path = tmp_path / "bench.yaml"
    path.write_text("rounds: 3\n")
    refused = cli("emulate", "--write-config", path)
    assert refused.code == 2 and "--force" in refused.err and path.read_text() == "rounds: 3\n"
    assert cli("emulate", "--write-config", path, "--force").code == 0
    assert "uri: ip:127.0.0.1" in path.read_text()
