import os
import pty
import subprocess
import termios

from support.command import command_line, pdtn_command


def test_a_terminal_shows_progress():
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    with subprocess.Popen(command_line("run", "paper", "--launcher", "sim", "--trials", 10**6), stderr=theirs) as run:
        os.close(theirs)
        try:
            shown = b""
            while b"playing contacts" not in shown:
                shown += os.read(ours, 1000)
            assert run.poll() is None
        finally:
            run.kill()
            os.close(ours)


def test_a_pipe_stays_quiet():
    assert pdtn_command("run", "paper", "--launcher", "sim", "--trials", 1, "--pace", 400_000).stderr == ""
