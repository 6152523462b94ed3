"""The exported C, built with sanitizers and driven in closed loop beside the Python controller."""

import contextlib
import dataclasses
import math
import re
import shutil
import subprocess

import numpy as np
import pytest
import scipy.linalg

import jsmjls as sm
from jsmjls.io.build import build_controller
from jsmjls.io.controllers.gain_table import GainTable
from jsmjls.io.controllers.table_c import write_c

FLAGS = "-std=c99 -Wall -Wextra -Werror -pedantic -Wshadow -Wconversion -Wvla".split()  # noqa: SIM905
SANITIZERS = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
OK, BAD_MODE, BAD_TIME, CLAMPED, BAD_READING, OVERFLOW = 0, 1, 2, 4, 8, 16

# Reads a letter and its numbers, and answers with the status and the results.
DRIVER = r"""
#include <stdio.h>
#include "loop.h"
int main(void)
{
    loop_controller c;
    double v[9], out[9];
    char call;
    int mode;
    loop_init(&c);
    while (scanf(" %c %d %lf %lf %lf %lf", &call, &mode, v, v + 1, v + 2, v + 3) == 6) {
        int status = -1, count = 0;
        if (call == 'a')
            status = loop_set_age(&c, v[0]);
        if (call == 'g')
            status = loop_gain(v[0], mode, v[1], out, out + 6), count = 8;
#ifdef LOOP_OUTPUTS
        if (call == 'u')
            status = loop_applied(&c, v);
#endif
        if (call == 's')
#ifdef LOOP_DT
            status = loop_step(&c, mode, v + 1, out), count = 2;
#else
            status = loop_step(&c, v[0], mode, v + 1, out), count = 2;
#endif
        printf("%d", status);
        for (int i = 0; i < count; i++)
            printf(" %.17g", out[i]);
        printf("\n");
        fflush(stdout);
    }
    return 0;
}
"""


def gcc(folder, *arguments):
    if not shutil.which("gcc"):
        pytest.skip("needs gcc")
    done = subprocess.run(["gcc", *FLAGS, *arguments], cwd=folder, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


@contextlib.contextmanager
def running(folder):
    """A function that makes one call of loop.c, and gives its status and its results."""
    (folder / "driver.c").write_text(DRIVER)
    gcc(folder, *SANITIZERS, "driver.c", "loop.c", "-o", "driver")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    environment = {"ASAN_OPTIONS": "detect_leaks=0"}  # It allocates nothing.
    with subprocess.Popen([folder / "driver"], env=environment, **pipes) as process:

        def call(letter, mode, *numbers):
            print(
                letter, mode, *map(float, [*numbers, 0, 0, 0][:4]), file=process.stdin, flush=True
            )
            status, *results = process.stdout.readline().split()
            return int(status), np.array(results, float)

        yield call
    assert process.returncode == 0


def random_table(observer=False, dt=None, rate=1.0):
    """Two modes, three states, two inputs and two outputs, with every part that can be there."""
    random = np.random.default_rng(0)

    def small(*shape):
        return 0.2 * random.normal(size=shape)

    values = {"K": small(2, 3, 4, 2, 3), "feedforward": small(2, 3, 4, 2)}
    if observer:
        A = small(2, 3, 3, 3) - (0 if dt else np.diag([1, rate**0.5, rate]))
        values |= {"H": small(2, 3, 4, 3, 2), "A": A, "B": small(2, 3, 3, 2), "start": small(3)}
        values |= {"C": small(2, 3, 2, 3), "drift": small(2, 3, 3)}
        values["reset"] = np.repeat(np.eye(3) + small(2, 1, 3, 3), 3, axis=1)
    ages = np.array([[0, 0.2, 0.5, 0.6], [0, 0.1, 0.3, 1.5]])
    return GainTable(("up", "down"), np.array([0.3, 1.0, 2.5]), ages, values, dt)


@pytest.mark.parametrize(
    "observer, dt, rate",
    [
        (False, None, 1),
        (True, None, 1e6),
        (True, 0.1, 1),
        pytest.param(False, 0.1, 1, marks=pytest.mark.slow),
        pytest.param(True, None, 1, marks=pytest.mark.slow),
    ],
)
def test_the_closed_loop_follows_the_python_controller(tmp_path, observer, dt, rate):
    table, random = random_table(observer, dt, rate), np.random.default_rng(1)
    controller = build_controller(table.arrays())
    write_c(table, tmp_path / "loop.c")
    A, B, C = -np.eye(3) + np.eye(3, k=1), random.normal(size=(3, 2)), random.normal(size=(2, 3))
    x, z, t, mode, entered = np.ones(3), table.values.get("start"), 0.0, 1, -0.2
    with running(tmp_path) as call:
        assert call("a", 0, 0.2)[0] == OK
        for step in range(40):
            status, u = call("s", mode, t, *(C @ x if observer else x))
            wanted = controller(t, z if observer else x, mode, t - entered)
            assert status == OK
            np.testing.assert_allclose(u, wanted, rtol=1e-8, atol=1e-10)
            period = dt or (50.0 if step == 35 else random.uniform(0.001, 0.2))
            following = 1 - mode if step in (5, 6, 15, 30) else mode
            if observer:
                u = u.clip(-0.1, 0.1)
                assert call("u", 0, *u)[0] == OK
                sample = {"period": period, "u": u, "next_mode": following}
                z = controller.advance(t, z, C @ x, mode, t - entered, **sample)
            flow = scipy.linalg.expm(period * np.block([[A, B], [np.zeros((2, 5))]]))
            x, t = flow[:3] @ np.r_[x, u], t + period
            mode, entered = following, entered if following == mode else t


def test_bad_arguments_have_the_results_that_the_header_states(tmp_path):
    table = random_table()
    write_c(table, tmp_path / "loop.c")
    K, k = table.values["K"], table.values["feedforward"]

    def check(answer, status, results=0):
        assert answer[0] == status
        np.testing.assert_allclose(answer[1], results, rtol=1e-13)

    with running(tmp_path) as call:
        for mode in (-1, 2, 2**31 - 1, -(2**31)):
            check(call("g", mode, 1, 1), BAD_MODE)
            check(call("s", mode, 0, 1, 1, 1), BAD_MODE)
        for bad in (math.nan, math.inf, -math.inf):
            check(call("g", 0, bad, 1), BAD_TIME)
            check(call("g", 0, 1, bad), BAD_TIME)
            check(call("a", 0, bad), BAD_TIME)
            check(call("s", 1, bad, 1, 1, 1), BAD_TIME)
            check(call("s", 0, 0.5, 1, bad, 1), BAD_READING)
        check(call("g", 1, -1, -1), CLAMPED, np.r_[K[1, 0, 0].ravel(), k[1, 0, 0]])
        check(call("g", 1, 1e308, 1e308), OK, np.r_[K[1, -1, -1].ravel(), k[1, -1, -1]])
        # The stay began at 0.5, and goes on through an unknown mode and a clock that runs back.
        check(call("s", 7, 0.7), BAD_MODE)
        check(call("s", 0, 1.0), OK, k[0, 1, 2])
        check(call("s", 0, 0.2), CLAMPED, k[0, 1, 2])


def test_an_observer_outlives_a_bad_reading_and_an_overflow(tmp_path):
    one = np.ones((1, 1, 1, 1))
    values = {"K": one[None] * np.eye(2, 3), "H": one[None] * np.eye(3, 2), "start": np.ones(3)}
    values |= {"A": one * np.eye(3), "B": one * np.zeros((3, 2)), "C": one * np.zeros((2, 3))}
    write_c(GainTable(("on",), np.zeros(1), np.zeros((1, 1)), values), tmp_path / "loop.c")
    with running(tmp_path) as call:
        assert call("s", 0, 0, math.nan, 5)[0] == call("u", 0, math.nan)[0] == BAD_READING
        status, u = call("s", 0, 1)
        assert status == OK and u == pytest.approx([math.e] * 2, rel=1e-14)
        for t in (1e4, 1.7e308):
            status, u = call("s", 0, t)
            assert (status, u.tolist()) == (OVERFLOW, [1, 1])


@pytest.mark.parametrize(
    "stem", ["int", "2 loops-v1.0", "math", "Ölpumpe", 'a"b*??', "$title", "_"]
)
def test_names_become_distinct_identifiers_or_comments(tmp_path, stem):
    names = ["*/ int leak; /*", "a b", "a-b", "A_B_2", "line\n#error\\", "??/", "泵", "$tables"]
    names += ["x" * 70 + "1", "x" * 70 + "2", "\u202eup", "jsm_step"]
    labels = {"state_names": names[:2], "input_names": names[4:5], "time_unit": "*/ h\n#error"}
    values = {"K": np.ones((len(names), 1, 1, 1, 2))}
    table = GainTable(tuple(names), np.zeros(1), np.zeros((len(names), 1)), values, None, labels)
    write_c(table, tmp_path / f"{stem}.c")
    gcc(tmp_path, "-c", f"./{stem}.c", "-o", "loop.o")
    for suffix in "ch":
        code = re.sub(r"(?s)/\*.*?\*/", "", (tmp_path / f"{stem}.{suffix}").read_text("ascii"))
        assert "leak" not in code and "#error" not in code
    found = re.findall(r"\w+_MODE_(\w+) = (\d+),", code)
    assert [int(index) for _, index in found] == list(range(len(names)))
    assert found[1][0] == "A_B"


def test_a_controller_is_saved_as_c_with_no_state_and_no_library(tmp_path):
    table = dataclasses.replace(random_table(observer=True), labels={"time_unit": "min"})
    sm.save(build_controller(table.arrays()), tmp_path / "loop.c")
    assert 'units of "min"' in (tmp_path / "loop.h").read_text()
    gcc(tmp_path, "-c", "-fno-pie", "-fno-stack-protector", "loop.c")
    symbols = subprocess.check_output(["nm", "-P", "loop.o"], cwd=tmp_path, text=True)
    assert {line.split()[1] for line in symbols.splitlines()} <= set("TtRr")


@pytest.mark.parametrize("blocked", ["loop.c", "loop.h"])
def test_both_files_are_written_or_neither(tmp_path, blocked):
    (tmp_path / blocked).mkdir()
    with pytest.raises(sm.InputError, match=f"{blocked}: cannot be written"):
        write_c(random_table(), tmp_path / "loop.c")
    assert [path.name for path in tmp_path.iterdir()] == [blocked]
