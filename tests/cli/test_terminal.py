"""What all commands share, in this process."""

import pytest

import tweezer_hil as th
from tweezer_hil.cli import terminal

pytestmark = pytest.mark.fast


def test_a_table_is_aligned_and_cannot_rewrite_the_screen(capsys):
    terminal.say_table([("ks", "0.5"), ("folder", "a\x1b[2J\rb")])
    assert capsys.readouterr().out == "  ks      0.5\n  folder  a?[2J?b\n"


@pytest.mark.parametrize(("error", "status"), [(th.PlantError, 3), (th.ConfigError, 2), (th.TweezerError, 2)])
def test_an_error_goes_to_stderr_and_gives_its_exit_status(capsys, error, status):
    assert terminal.complain_of(error("it failed")) == status
    assert capsys.readouterr() == ("", "error: it failed\n")


def test_a_virtual_device_keeps_the_users_keys_but_not_their_backend():
    overrides = terminal.rig_overrides(["ring.n=6", "plant.backend=sim"], "serial", {"port": "none"})
    assert overrides == {"ring.n": 6, "plant.backend": "serial", "loop.pacing": "device", "plant.serial.port": "none"}
