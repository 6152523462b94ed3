"""What only a process of its own can show: imports, signals and pipes."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import jsmjls

CASES = Path(__file__).parents[1] / "cases"
HEAVY = ("jax", "matplotlib", "pandas", "scipy", "xarray")


def python(script, *arguments, **options):
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options
    )


def test_help_and_bad_input_are_answered_without_jax(tmp_path):
    good = CASES / "outage.toml"
    (bad := tmp_path / "bad.toml").write_text(good.read_text().replace("S = 1", "S = -1"))
    script = f"""
import sys
from jsmjls.cli.main import COMMANDS, run
good, bad = sys.argv[1:]
assert run(["--help"]) == run(["--version"]) == 0
assert all(run([command.__name__, "--help"]) == 0 for command in COMMANDS)
for command in ("solve", "compare", "evaluate", "simulate", "stability", "sensitivity"):
    assert run([command, bad]) == 2
assert run(["solve", good, "--order", "1000"]) == 2
assert run(["evaluate", good, "--controller", bad]) == 2
assert run(["fit", "weibull(shape=-1, scale=1)", "--order", "3"]) == 2
assert not sys.modules.keys() & {set(HEAVY)}
"""
    process = python(script, good, bad)
    _, errors = process.communicate(timeout=60)
    assert process.returncode == 0, errors


@pytest.mark.slow
def test_a_second_run_compiles_nothing_and_a_damaged_cache_does_no_harm(tmp_path):
    script = """
import sys, jax
from jsmjls.cli.main import run
from jsmjls.numerics.internals import compiler_options
compiler_options(True), compiler_options(False)  # their probes of XLA would count as compilations
events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
assert run(["evaluate", sys.argv[1], "--json"]) == 0
print(sum("backend_compile" in name for name in events))
"""

    def cost_and_compilations():
        environment = os.environ | {"JSMJLS_CACHE": str(tmp_path)}
        output, errors = python(script, CASES / "two_modes.toml", env=environment).communicate()
        assert output, errors
        result, count = output.strip().rsplit("\n", 1)
        return json.loads(result)["cost"], int(count)

    cost, compilations = cost_and_compilations()
    assert compilations > 0
    assert cost_and_compilations() == (cost, 0)
    smallest = min(tmp_path.iterdir(), key=lambda path: path.stat().st_size)
    smallest.write_bytes(smallest.read_bytes()[:-1])
    assert cost_and_compilations() == (cost, 1)


def test_the_package_runs_as_a_module():
    command = [sys.executable, "-m", "jsmjls", "--version"]
    assert subprocess.check_output(command, text=True).strip() == jsmjls.__version__


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
@pytest.mark.parametrize(
    "work",
    [
        # One call that, like compiled code, does not return to Python for hours.
        "print(flush=True); hashlib.pbkdf2_hmac('sha256', b'', b'', 2**31 - 1)",
        "with atomic_path('out') as scratch: scratch.touch(); print(flush=True); time.sleep(600)",
    ],
)
def test_ctrl_c_ends_the_process_and_leaves_no_file(tmp_path, work):
    script = f"""
import hashlib, signal, time
from jsmjls.cli import main
from jsmjls.files import atomic_path
def work():
    {work}
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts without it
main.COMMANDS = (work,)
main.main()
"""
    process = python(script, "work", cwd=tmp_path)
    try:
        process.stdout.readline()
        with pytest.raises(subprocess.TimeoutExpired):
            process.wait(timeout=0.2)
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=60) == ("", "interrupted\n")
    finally:
        process.kill()
    assert process.returncode == 130
    assert not list(tmp_path.iterdir())


def test_a_closed_pipe_is_not_an_error_to_report():
    script = """
import sys
from jsmjls.cli import main
def work():
    sys.stdin.read()
    print("late")
main.COMMANDS = (work,)
main.main()
"""
    with python(script, "work", stdin=subprocess.PIPE) as process:
        process.stdout.close()
        process.stdin.close()
        assert process.stderr.read() == ""
