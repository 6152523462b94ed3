import json
import tomllib
from pathlib import Path

import equinox as eqx
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import jsmjls as sm
from jsmjls import limits
from jsmjls.io.problems.problem_file import read_problem

SAMPLES = Path(__file__).parents[1] / "samples"
PLAIN = """
horizon = 10
x0 = [1, 0]
A = [[0, 1], [2, -0.1]]
Q = 1
R = 1

[modes.up]
B = [[0], [1]]
next = { down = 1 }
holding = { family = "erlang", shape = 8, rate = 5 }

[modes.down]
B = [[0], [0]]
next = { up = 1 }
holding = { family = "weibull", shape = 2, scale = 1 }
"""
A = np.array([[0, 1], [2, -0.1]])
A_LINE = "A = [[0, 1], [2, -0.1]]"
WEIBULL = '{ family = "weibull", shape = 2, scale = 1 }'
DOWN = f"next = {{ up = 1 }}\nholding = {WEIBULL}"


@pytest.fixture
def edited(tmp_path):
    """Load the plain problem with each old piece of text replaced by the new one after it."""

    def load(*pieces):
        text = PLAIN
        for old, new in zip(pieces[::2], pieces[1::2], strict=True):
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "problem.toml").write_text(text, encoding="utf-8")
        return sm.load(tmp_path / "problem.toml")

    return load


def test_a_file_gives_the_problem_built_in_python(edited):
    holding = [sm.Erlang(8, 5), sm.Weibull(2, 1)]
    process = sm.SemiMarkov([[0, 1], [1, 0]], holding, names=["up", "down"])
    B = [[[0], [1]], [[0], [0]]]
    assert eqx.tree_equal(edited(), sm.Problem(process, A=A, B=B, Q=1, R=1, horizon=10, x0=[1, 0]))


@pytest.mark.parametrize("name", ["problem.toml", "problem.json"])
def test_the_stored_samples_open(name):
    problem = sm.load(SAMPLES / name)
    process = problem.process
    assert process.names == ("été", "worn", "down", "repair", "scrapped")
    assert process.racing == (False, True, False, True, False)
    assert process.initial.tolist() == [0.75, 0.25, 0, 0, 0]
    assert process.holding[0][1].order == 4
    assert process.holding[3][4].rate == 0.1
    assert process.holding[4] is None
    np.testing.assert_allclose(problem.B(1.0)[:3, :, 0], [[0, 1], [0, 0.9], [0, 0]])
    np.testing.assert_array_equal(problem.W[:, 1, 1], [0, 0, 0.1, 0, 0])
    np.testing.assert_array_equal(problem.A[4], -np.eye(2))
    assert eqx.tree_equal(process, sm.load_process(SAMPLES / "process.toml"))
    gains = sm.load_controller(SAMPLES / name)
    np.testing.assert_allclose(gains.gain(1.0, ["worn", "été"]), [[[-5, -3]], [[-4, -3]]])


def test_rates_alone_are_a_markov_process(case):
    process = case("hidden_fault").process
    assert isinstance(process, sm.Markov)
    assert process.clusters == (0, 0, 1)
    np.testing.assert_allclose(process.generator, [[-0.6, 0.5, 0.1], [0, -1, 1], [2, 0, -2]])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("horizon", "horizn", "horizn: unknown key; did you mean 'horizon'"),
        ("B = [[0], [1]]", "b = [[0], [1]]", "modes.up.b: unknown key; did you mean 'B'"),
        ("B = [[0], [0]]", "horizon = 3", "modes.down.horizon: .* top of the file"),
        ("horizon = 10", "", "horizon: is missing"),
        ("horizon = 10", "horizon = -1", "horizon: must be a positive"),
        ("horizon = 10", "horizon = nan", "horizon: must be a positive"),
        ("horizon = 10", "horizon = true", "horizon: must be a positive"),
        ("horizon = 10", "format = 3\nnovelty = 1", "format: 3 is newer.*upgrade"),
        ("x0 = [1, 0]", "x0 = [1, 0, 0]", r"x0: expected shape \(2,\)"),
        ("x0 = [1, 0]", "x0 = [1, 0]\nX0 = 1", "not both"),
        ("x0 = [1, 0]", "X0 = [[1, 2], [2, 1]]", "X0: must be positive semidefinite"),
        ("Q = 1", 'Q = 1\ninitial = "dwon"', "initial: unknown mode 'dwon'; did you mean 'down'"),
        ("Q = 1", "Q = 1\ninitial = { up = 0.5 }", "initial: probabilities must sum to one"),
        (
            "B = [[0], [1]]",
            "B = [[0, 1]]",
            r"modes.up.B: expected shape \(2, 1\), got shape \(1, 2",
        ),
        ("B = [[0], [1]]", "B = [[0], [1, 2]]", "modes.up.B: the rows differ"),
        ("B = [[0], [1]]", "B = [[0], [nan]]", "modes.up.B: must be finite"),
        ("B = [[0], [1]]", "B = [[0], [true]]", "modes.up.B: expected a number, got true"),
        ("B = [[0], [1]]", 'B = [[0], ["1,5"]]', "modes.up.B: expected a number, got the text"),
        ("B = [[0], [1]]", f"B = [[0], [{10**400}]]", "modes.up.B: a number is too large"),
        ("B = [[0], [1]]", "", "modes.up.B: is missing"),
        ("[modes.up]", "[modes.up]\nA = [[1]]", r"modes.up.A: expected shape \(2, 2\)"),
        ("[modes.up]", "[modes.up]\nQ = [[1, 0], [0, -1]]", "modes.up.Q: .* indefinite"),
        ("[modes.up]", "[modes.up]\nQ = [[1, 1], [0, 1]]", "modes.up.Q: must be symmetric"),
        ("[modes.up]", "[modes.up]\ngain = [1, 2, 3]", r"modes.up.gain: expected shape \(1, 2\)"),
        ("R = 1", "R = 0", "R: must be positive definite, but is singular"),
        ("R = 1", "R = { times = [0, 1], values = [1, -1] }", r"R.values\[1\]: must be positive"),
        ("R = 1", "R = { times = [1, 0], values = [1, 1] }", "R.times: .* later than the last"),
        ("R = 1", "R = { times = [0, 1], values = [1] }", "R.values: expected 2"),
        ("R = 1", "R = { times = [0, 1] }", "R.values: is missing"),
        ("R = 1", "R = 1\nS = { times = [0, 1], values = [1, 2] }", "S: .* cannot vary"),
        ("= 10", "= inf\nW = { times = [0, 1], values = [1, 2] }", "W: .* finite horizon"),
        ("{ down = 1 }", "{ down = 0.9 }", "modes.up.next: probabilities must sum to one"),
        ("{ down = 1 }", "{ Down = 1 }", "modes.up.next: unknown mode 'Down'; did you mean"),
        ("{ down = 1 }", "{ down = 0.5, up = 0.5 }", "modes.up.next: .* jump to itself"),
        ("{ down = 1 }", '"down"', "modes.up.next: expected a table"),
        ("next = { down = 1 }", "", "modes.up.holding: goes with `next`"),
        (DOWN, "next = { up = 1 }", "modes.down.holding: is missing"),
        (DOWN, "next = { up = 1 }\nholding_to = {}", "modes.down.holding_to.up: is missing"),
        (DOWN, f"{DOWN}\nrates = {{ up = 1 }}", "modes.down: has both `next` and `rates`"),
        (DOWN, "rates = { up = -1 }", "modes.down.rates.up: cannot be negative"),
        (DOWN, f"race.down = {WEIBULL}", "modes.down.race.down: .* jump to itself"),
        ('"weibull"', '"wiebull"', "modes.down.holding.family: .* did you mean 'weibull'"),
        ("scale = 1", "scale = -1", "modes.down.holding.scale: must be positive"),
        ("scale = 1", "rate = 1", "modes.down.holding.rate: unknown key"),
        (", scale = 1", "", "modes.down.holding.scale: is missing"),
        ("scale = 1", "scale = 1, order = 1000", "modes.down.holding.order: .* past the limit"),
        ("shape = 8", "shape = 2.5", "modes.up.holding.shape: must be a positive whole"),
        ("shape = 8", "shape = 1e9", "modes.up.holding.shape: .* past the limit"),
        (
            WEIBULL,
            '{ family = "matrix-exponential", start = [3, -2], generator = [[-2, 0], [0, -1]] }',
            "modes.down.holding: not a distribution",
        ),
        (
            WEIBULL,
            '{ family = "mixture", weights = [1], components = [{ family = "gamma" }] }',
            r"modes.down.holding.components\[0\].shape: is missing",
        ),
        (WEIBULL, '{ family = "samples", file = "absent.csv" }', "down.holding: .*no such file"),
        (WEIBULL, '{ family = "samples", durations = [1], censored = [true] }', "seen to end"),
        ("[modes.up]", "[modes.été]", "line 8.* put quotes around a name with accents"),
        ('"erlang"', "\u201cerlang\u201d", "line 11.* straight quotes"),
        ("R = 1", "R = 1,5", "line 6.* decimal point"),
        (A_LINE, "A = [0 1; 2 -0.1]", "line 4.* write a matrix as rows"),
        ("R = 1", "R = " + "[" * 40 + "]" * 40, "nested past the limit"),
        ("R = 1", "R = " + "[" * 9000 + "]" * 9000, "nested past the limit"),
        ("R = 1", "R." * 9000 + "R = 1", "nested past the limit"),
        (PLAIN, f"horizon = 1\nx0 = {[1] * 9000}\nA = 0\n[modes.a]", "memory .* past the limit"),
    ],
    ids=lambda value: value[:24],
)
def test_a_fault_is_refused_by_its_path(edited, old, new, message):
    with pytest.raises(sm.InputError, match=f"problem.toml: .*{message}"):
        edited(old, new)


def test_a_file_past_the_size_limit_is_not_read(tmp_path):
    with (tmp_path / "huge.toml").open("wb") as file:
        file.truncate(limits.MAX_DOCUMENT_BYTES + 1)
    with pytest.raises(sm.InputError, match=r"size.*past the limit"):
        sm.load(tmp_path / "huge.toml")


def test_rounded_probabilities_are_renormalised_with_one_warning(edited):
    with pytest.warns(sm.JsmjlsWarning, match="modes.up.next") as caught:
        problem = edited("{ down = 1 }", "{ down = 0.999 }")
    assert len(caught) == 1
    assert problem.process.transitions[0, 1] == 1


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("name", ["problem.toml", "problem.json"])
def test_any_encoding_and_line_ending_gives_the_same_problem(tmp_path, name, encoding):
    text = (SAMPLES / name).read_text("utf-8").replace("weibull", " Weibull")
    (tmp_path / "saved.txt").write_text(text, encoding=encoding, newline="\r\n")
    assert eqx.tree_equal(sm.load(tmp_path / "saved.txt"), sm.load(SAMPLES / name))


@pytest.mark.parametrize("spelling", ['"inf"', "Infinity", "1e999"])
def test_json_spells_an_infinite_horizon_in_three_ways(tmp_path, spelling):
    text = json.dumps(tomllib.loads(PLAIN)).replace('"horizon": 10', f'"horizon": {spelling}')
    (tmp_path / "problem.json").write_text(text)
    assert sm.load(tmp_path / "problem.json").stationary


def test_json_may_not_repeat_a_key(tmp_path):
    (tmp_path / "problem.json").write_text('{"Q": 1, "Q": 2}')
    with pytest.raises(sm.InputError, match="'Q' is given twice"):
        sm.load(tmp_path / "problem.json")


@pytest.fixture
def matrix_files(tmp_path):
    variables = {
        "A": A,
        "sparse": scipy.sparse.csc_array(A),
        "plant": {"A": A},
        "q": 3,
        "z": 1j * A,
    }
    scipy.io.savemat(tmp_path / "plant.mat", variables | {"x0": [1, 0]})
    np.savez(tmp_path / "plant.npz", A=A, pickled=np.array([{}]))
    np.save(tmp_path / "A.npy", A)
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "A.csv").write_text("0;1\r\n2;-0,1\r\n", encoding="utf-16")
    (tmp_path / "new.mat").write_bytes(b"MATLAB 7.3 MAT-file")
    (tmp_path / "cut.mat").write_bytes((tmp_path / "plant.mat").read_bytes()[:150])
    (tmp_path / "cut.npz").write_bytes((tmp_path / "plant.npz").read_bytes()[:150])


@pytest.mark.usefixtures("matrix_files")
@pytest.mark.parametrize(
    "source",
    [
        'file = "plant.mat", name = "A"',
        'file = "plant.mat", name = "sparse"',
        'file = "plant.mat", name = "plant.A"',
        'file = "plant.npz", name = "A"',
        'file = "A.npy"',
        r"file = 'data\A.csv'",
    ],
)
def test_matrices_come_from_files_beside_the_problem(edited, source):
    problem = edited(
        *(A_LINE, f"A = {{ {source} }}"),
        *("Q = 1", 'Q = { file = "plant.mat", name = "q" }'),
        *("x0 = [1, 0]", 'x0 = { file = "plant.mat", name = "x0" }'),
    )
    assert eqx.tree_equal(problem, edited("Q = 1", "Q = 3"))


@pytest.mark.usefixtures("matrix_files")
@pytest.mark.parametrize(
    ("source", "message"),
    [
        ('file = "plant.mat"', "choose one with `name`"),
        ('file = "plant.mat", name = "a"', "did you mean 'A'"),
        ('file = "plant.mat", name = "plant"', "is a struct"),
        ('file = "plant.mat", name = "z"', "expected real numbers"),
        ('file = "plant.npz", name = "pickled"', "not a readable .npz"),
        ('file = "new.mat"', "-v7"),
        ('file = "cut.mat"', "not a readable .mat"),
        ('file = "cut.npz"', "not a readable NumPy"),
        ('file = "data"', "cannot be read"),
    ],
)
def test_a_bad_matrix_file_is_refused(edited, source, message):
    with pytest.raises(sm.InputError, match=f"problem.toml: A: .*{message}"):
        edited(A_LINE, f"A = {{ {source} }}")


def test_samples_come_from_a_table(edited, tmp_path):
    (tmp_path / "stays.csv").write_text("Hours,cut\n1,0\n2,1\n3,0\n")
    holding = '{ family = "samples", file = "stays.csv", column = "hours", censored = "cut" }'
    masses = edited(WEIBULL, holding).process.holding[1].masses
    np.testing.assert_allclose(masses, [1 / 3, 0, 2 / 3])


@pytest.mark.parametrize("name", ["process.toml", "process.json", "process"])
@pytest.mark.parametrize("source", ["branching", "hidden_fault", "signed_rates", "ship_engine"])
def test_a_saved_process_comes_back_the_same(case, tmp_path, source, name):
    sm.save(case(source).process, tmp_path / name)
    assert [path.name for path in tmp_path.iterdir()] == [name]
    assert eqx.tree_equal(sm.load_process(tmp_path / name), case(source).process)


def test_any_name_survives_a_process_file(tmp_path):
    names = ['a.b "c"\\', "=1+1\n\x1b[2J\x7f", "日本 🚢"]
    process = sm.Markov(np.ones((3, 3)) - 3 * np.eye(3), names=names, clusters=[names[1]] * 3)
    sm.save(process, tmp_path / "process.toml")
    assert eqx.tree_equal(sm.load_process(tmp_path / "process.toml"), process)


def test_a_problem_may_name_a_process_file(edited, tmp_path):
    plain = edited()
    sm.save(plain.process, tmp_path / "jumps.toml")
    top, _ = PLAIN.split("[modes.up]")
    short = f'process = "jumps.toml"\n{top}B = 0\n[modes.up]\nB = [0, 1]\n'
    assert eqx.tree_equal(edited(PLAIN, short), plain)
    assert edited(PLAIN, f'initial = "down"\n{short}').process.initial.tolist() == [0, 1]
    for text, message in {
        short.replace("modes.up", "modes.upp"): "unknown mode 'upp'",
        short + "rates = { down = 1 }": "modes.up.rates: the jumps already come from `process`",
        short.replace("jumps.toml", "problem.toml"): "names a process file in its turn",
    }.items():
        with pytest.raises(sm.InputError, match=message):
            edited(PLAIN, text)


def test_a_damaged_file_is_refused_or_read_but_never_crashes(tmp_path):
    """Each value in the sample in turn becomes one of another kind."""
    document = json.loads((SAMPLES / "problem.json").read_text("utf-8"))
    strangers = [None, True, -1, 1e308, "", "\0", [], [[]], [[[1]]], [{}], {}, {"file": 1}]

    def slots(node):
        for key in list(node) if isinstance(node, dict) else range(len(node)):
            yield node, key
            if isinstance(node[key], dict | list):
                yield from slots(node[key])

    refused = 0
    for node, key in list(slots(document)):
        original = node[key]
        for stranger in strangers if isinstance(key, str) else strangers[::4]:
            node[key] = stranger
            try:
                read_problem(tmp_path / "problem.json", document)
            except sm.InputError:
                refused += 1
        node[key] = original
    assert refused > 800
