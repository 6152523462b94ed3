"""The sampling error of an estimate, from the log through files to an interval for the cost."""

import json
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import linalg, stats

import jsmjls as sm
from jsmjls.cli.main import run
from jsmjls.model.paths import parameters
from jsmjls.studies.sweep.fingerprint import fingerprint

SAMPLE = Path(__file__).parents[1] / "samples" / "process_2.toml"


def estimated(cycles, up=4.0, down=1.0):
    """Exponential stays with exactly these means. The log of each rate has variance 1 / cycles."""
    spread = stats.expon.ppf((np.arange(cycles) + 0.5) / cycles)
    spread = np.random.default_rng(0).permuted(np.tile(spread / spread.mean(), (2, 1)), axis=1)
    log = {
        "from": ["up", "down"] * cycles,
        "to": ["down", "up"] * cycles,
        "hours": (spread.T * [up, down]).ravel(),
    }
    return sm.estimate(log, from_="from", to="to", duration="hours", family="exponential").process


def plant(process, **fields):
    usual = {"A": 0.3, "B": {"up": 1, "down": 0}, "Q": 1, "R": 1, "W": 1, "horizon": np.inf}
    return sm.Problem(process, x0=0, **usual | fields)


def cost_of_fixed_gain(failure, repair, horizon):
    """Of `plant` under u = -2 x, from the flow of the occupancies, the variances and the cost."""
    jumps = np.array([[-failure, repair], [failure, -repair]])
    flow = np.zeros((5, 5))
    flow[:2, :2], flow[2:4, :2], flow[2:4, 2:4] = jumps, np.eye(2), jumps + np.diag([-3.4, 0.6])
    flow[4, 2:4] = 5
    return linalg.expm(flow * horizon)[4, 0]


def test_an_availability_has_its_known_interval():
    # The variance of x is 1/2 throughout, so the cost is the share of time spent down. Its log
    # odds are normal, with variance 2 / 50.
    problem = plant(estimated(50), A=-1, Q={"up": 0, "down": 2})
    result = sm.uncertainty(problem, 0, draws=600, level=0.8)
    odds = 0.25 * np.exp(0.2 * stats.norm.ppf([0.1, 0.9]))
    assert result.cost == pytest.approx(0.2)
    assert result.interval == pytest.approx(odds / (1 + odds), rel=0.02)
    assert result.standard_error == pytest.approx(0.2 * 0.8 * 0.2, rel=0.06)
    assert result.contributions == pytest.approx({"up": 0.5, "down": 0.5})
    assert result.unstable_share == 0
    again, other = (sm.uncertainty(problem, 0, draws=600, seed=seed).costs for seed in (0, 1))
    assert (again == result.costs).all() and (other != result.costs).all()


@pytest.mark.parametrize("horizon", [np.inf, pytest.param(3, marks=pytest.mark.slow)])
def test_the_unstable_share_is_that_of_the_closed_form(horizon):
    # Under u = -2 x the loop is stable while 3.4 repair > 0.6 failure + 3.4 * 0.6.
    failure, repair = np.exp(np.random.default_rng(1).normal(size=(2, 10**5)) / 10**0.5)
    share = np.mean(3.4 * repair < 0.6 * failure / 4 + 3.4 * 0.6)
    result = sm.uncertainty(plant(estimated(10), horizon=horizon), -2, draws=400)
    assert result.unstable_share == pytest.approx(share, abs=0.01) and share > 0.05
    assert np.isinf(result.interval[1]) == (horizon == np.inf)
    assert np.isfinite([result.cost, result.standard_error, result.interval[0]]).all()
    if horizon == np.inf:  # The edge of stability hangs on the repairs.
        assert result.contributions["down"] > 0.8
    else:
        step = np.exp(10**-0.5 * np.array([1, -1]))  # one standard deviation each way
        up = np.ptp([cost_of_fixed_gain(each / 4, 1, horizon) for each in step])
        down = np.ptp([cost_of_fixed_gain(1 / 4, each, horizon) for each in step])
        assert result.contributions["down"] == pytest.approx(down**2 / (up**2 + down**2), abs=0.02)


@pytest.mark.slow
def test_a_redesign_is_never_worse_and_fails_only_where_no_gain_can_help():
    problem = plant(estimated(10))
    best = sm.solve(problem)
    redesigned, held = (sm.uncertainty(problem, gains, draws=100) for gains in (None, best))
    assert redesigned.cost == pytest.approx(float(best.cost), rel=1e-5)
    assert (redesigned.costs <= held.costs * (1 + 1e-4)).all()
    assert redesigned.unstable_share == pytest.approx(
        stats.norm.cdf(np.log(0.6) * 10**0.5), abs=0.01
    )


@pytest.mark.slow
def test_branching_stays_agree_with_the_delta_method():
    process = sm.load_process(SAMPLE)
    B = {"running": 1, "clogged": 0.4, "tripped": 0}
    problem = plant(process, A=0.1, B=B)
    gradient = sm.sensitivity(problem).gradient
    variances = {}
    for block in process.covariance:
        steps = 1e-5 * np.eye(len(block.mean))
        ahead, behind = block.parameters(block.mean + steps), block.parameters(block.mean - steps)
        # The derivative in one probability already moves the rest of its row.
        paths = [path for path in ahead if path != block.reference]
        slope = sum(float(gradient[path]) * (ahead[path] - behind[path]) / 2e-5 for path in paths)
        variances[block.mode] = slope @ block.matrix @ slope
    total, result = sum(variances.values()), sm.uncertainty(problem, draws=200)
    assert result.standard_error == pytest.approx(total**0.5, rel=0.1)
    shares = {mode: variance / total for mode, variance in variances.items()}
    assert result.contributions == pytest.approx(shares, abs=0.01)


def test_the_record_is_invisible_to_jax_and_to_journals():
    process = estimated(10)
    bare = sm.SemiMarkov(process.jumps, process.holding, process.initial, process.names)
    assert bare.covariance is None and len(process.covariance) == 2
    assert jax.tree.structure(process) == jax.tree.structure(bare)
    assert parameters(plant(process)).keys() == parameters(plant(bare)).keys()
    assert fingerprint(plant(process)) == fingerprint(plant(bare))
    assert pickle.loads(pickle.dumps(process)).covariance is not None


def test_the_record_outlives_only_changes_that_leave_it_true(tmp_path):
    problem = plant(estimated(10))
    assert problem.replace({"modes.up.A": 1}, R=2, initial_age=1).process.covariance is not None
    changed = problem.replace({"modes.up.holding.rate": 0.5})
    with pytest.raises(sm.InputError, match=r"modes\.up\.holding\.rate was estimated as 0\.25,"):
        sm.uncertainty(changed)
    assert changed.process.covariance is None
    sm.save(changed, tmp_path / "changed.toml")
    text = (tmp_path / "changed.toml").read_text()
    assert "format = 1" in text and "covariance" not in text
    for process in problem.process.memoryless(), sm.Markov([[-1, 1], [1, -1]]):
        with pytest.raises(sm.InputError, match="no record of its sampling error"):
            sm.uncertainty(problem.with_process(process))


@pytest.mark.filterwarnings("ignore:.*fit is poor")
@pytest.mark.parametrize("name", ["problem.toml", "problem.json"])
def test_files_keep_the_record_exactly(tmp_path, name):
    stays = np.random.default_rng(2).gamma(4, size=40)
    log = {"from": ["a.b"] * 40, "to": ["c"] * 30 + ["d"] * 10, "hours": stays}
    with pytest.warns(sm.JsmjlsWarning, match="never left"):
        estimate = sm.estimate(log, from_="from", to="to", duration="hours", family="erlang")
    sm.save(plant(estimate.process, B=1), tmp_path / name)
    problem, wanted = sm.load(tmp_path / name), estimate.covariance[0]
    (found,) = problem.process.covariance
    assert (found.coordinates, found.reference) == (wanted.coordinates, wanted.reference)
    assert (found.mean == wanted.mean).all() and (found.matrix == wanted.matrix).all()
    assert problem.replace({found.exact[0][0]: 17}).process.covariance is None


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('link = "logit"', 'link = "logot"', r"coordinates\[4\]\.link: .* did you mean 'logit'"),
        ("matrix = [[", "matrix = [[-", "covariance.matrix: .* positive semidefinite"),
        ("mean = [", "mean = [1, ", "covariance.mean: expected 5 numbers"),
        ("covariance.reference", "#", "covariance.reference: must be given"),
        ("holding_to.tripped.shape", "holding_to.tripped.scale", "named twice"),
        ("running.mu", "running.nu", "nu was estimated, but the process has no such parameter"),
        ("mu = 1.48", "mu = 1.58", "mu was estimated as 1.48788, but is now 1.58788"),
    ],
)
def test_a_spoilt_record_is_refused_by_name(tmp_path, old, new, message):
    (path := tmp_path / "pump.toml").write_text(SAMPLE.read_text().replace(old, new, 1))
    with pytest.raises(sm.InputError, match=message):
        sm.uncertainty(plant(sm.load_process(path), B=1))


@pytest.mark.parametrize("option", [{"draws": 1}, {"draws": 2.5}, {"level": 90}, {"seed": -1}])
def test_bad_options_are_named(option):
    with pytest.raises(sm.InputError, match=f"^{next(iter(option))}: must be"):
        sm.uncertainty(plant(estimated(10)), **option)


def test_a_parameter_of_unknown_error_brings_a_warning():
    log = {"from": ["up", "down"] * 2, "to": ["down", "up"] * 2, "hours": [5, 0, 9, 0]}
    with pytest.warns(sm.JsmjlsWarning, match="shorter than the log can show"):
        found = sm.estimate(
            log, from_="from", to="to", duration="hours", step=1, family="exponential"
        )
    with pytest.warns(sm.JsmjlsWarning, match=r"too narrow.*modes\.down\.holding\.rate"):
        result = sm.uncertainty(plant(found.process), -2, draws=10)
    assert result.contributions == {"up": 1, "down": 0}


def test_the_command_reads_the_record_through_a_process_file(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    sm.save(process := estimated(10), "process.toml")
    Path("plant.toml").write_text(
        'process = "process.toml"\nhorizon = inf\nx0 = 0\nA = 0.3\nQ = 1\nR = 1\nW = 1\n'
        "[modes.up]\nB = 1\ngain = -2\n[modes.down]\nB = 0\ngain = -2\n"
    )
    command = ["uncertainty", "plant.toml", "--controller", "plant.toml", "--draws", "100"]
    assert run([*command, "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    wanted = sm.uncertainty(plant(process), -2, draws=100)
    for name in "cost", "standard_error", "interval", "unstable_share", "contributions":
        assert record[name] == pytest.approx(getattr(wanted, name))
    assert run(command) == 0
    assert "90% interval" in (text := capsys.readouterr().out) and "go by the interval" in text


def test_a_samples_entry_takes_grouped_data(tmp_path):
    (tmp_path / "life.csv").write_text("lasted,n,broke\n1:00:00,3,1\n2:00:00,1,0\n3:00:00,1,1\n")
    (tmp_path / "jumps.toml").write_text(
        '[modes.a]\nnext = { b = 1 }\nholding = { family = "samples", file = "life.csv", '
        'column = "lasted", count = "n", failed = "broke", time_unit = "h" }\n[modes.b]\n'
    )
    assert sm.load_process(tmp_path / "jumps.toml").holding[0].survival(2.5) == pytest.approx(0.4)
