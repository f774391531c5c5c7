"""What the Python applications share. Their workers import them too, so the URL is a variable."""

import contextlib
import os
import pathlib
import signal
import subprocess
import sys
import time

URL = os.environ["REDIS_URL"]
PATIENCE = 60


def until(what, holds):
    deadline = time.monotonic() + PATIENCE
    while not holds():
        assert time.monotonic() < deadline, f"waited in vain until {what}"
        time.sleep(0.02)


@contextlib.contextmanager
def worker(line):
    """Runs a library's own command. It must stop cleanly; its children are killed in any case."""
    process = subprocess.Popen(
        [sys.executable, "-B", "-m", *line.split()],
        cwd=pathlib.Path(__file__).parent,
        start_new_session=True,
    )
    try:
        yield
        process.terminate()
        assert process.wait(PATIENCE) == 0, f"{line} exits with {process.returncode}"
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def run(main):
    """A call that never returns fails the program, and still lets it clean up."""
    for number in (signal.SIGALRM, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    signal.alarm(2 * PATIENCE)
    main()
    print("all passed")
