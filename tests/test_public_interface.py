"""Released names, signatures, result fields and flags. A release's record never changes."""

import dataclasses
import enum
import inspect
import math
from pathlib import Path

import pytest

import jsmjls as sm
from jsmjls.cli.main import COMMANDS
from jsmjls.estimation.result import HoldingEstimate
from jsmjls.studies.simulate import Paths, Simulation
from jsmjls.studies.stability import Stability

RECORDS = Path(__file__).with_name("releases")
MEMBERS = {
    "HoldingTime": "pdf cdf survival hazard log_pdf log_survival quantile mean variance moment "
    "sample",
    "SemiMarkov": "race memoryless from_steps",
    "Problem": "replace sampled",
    "Controller": "gain __call__ feedforward observer_gain advance",
    "Sensitivity": "ranked",
}
UNNAMED = HoldingEstimate, Paths, Simulation, Stability  # returned, but not under `jsmjls`
RESULTS = {
    *[
        "Certificate",
        "Comparison",
        "Estimate",
        "Evaluation",
        "Fit",
        "Moments",
        "Repair",
        "Sensitivity",
        "Solution",
        "Uncertainty",
    ],
    *(result.__name__ for result in UNNAMED),
}


def signature(function):
    bare = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    return str(inspect.Signature([parameter for parameter in bare if parameter.name != "self"]))


def split(result):
    return [name for name in ("control_cost", "estimation_cost") if hasattr(result, name)]


def describe(name, value):
    if inspect.ismodule(value):
        for inner in value.__all__:
            yield from describe(f"{name}.{inner}", getattr(value, inner))
    elif isinstance(value, enum.EnumType):
        yield from (f"{name}.{member.name} = {member.value}" for member in value)
    elif inspect.isclass(value) and issubclass(value, Exception):
        yield f"{name} is a {value.__base__.__name__}"
    elif name in RESULTS:
        fields = (
            [f.name for f in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
        )
        yield from (
            f"{name}.{field}" for field in {*fields, *vars(value), *split(value)} if field[0] != "_"
        )
    elif name not in ("HoldingTime", "Controller"):  # these are returned, never built
        yield name + signature(value.__init__ if inspect.isclass(value) else value)
    for member in MEMBERS.get(name, "").split():
        yield f"{name}.{member}{signature(getattr(value, member))}"


def interface():
    lines = {line for name in sm.__all__ for line in describe(name, getattr(sm, name))}
    lines |= {line for result in UNNAMED for line in describe(result.__name__, result)}
    lines |= {f"jsmjls {command.__name__}{signature(command)}" for command in COMMANDS}
    return sorted(lines)


def parameters(line):
    name, _, rest = line.partition("(")
    return name, inspect.signature(eval(f"lambda {rest[:-1]}: None", {"inf": math.inf})).parameters


def test_the_public_interface_is_as_recorded():
    assert interface() == (RECORDS / f"{sm.__version__}.txt").read_text().splitlines()


@pytest.mark.parametrize("record", sorted(RECORDS.glob("*.txt")), ids=lambda path: path.stem)
def test_every_released_call_still_binds(record):
    """A later release may add keyword-only arguments with defaults, and nothing else."""
    now = interface()
    calls = dict(parameters(line) for line in now if "(" in line)
    for line in record.read_text().splitlines():
        if "(" not in line:
            assert line in now
            continue
        name, released = parameters(line)
        kept = [each for each in calls[name].values() if each.name in released]
        if name == "sweep":  # on a CPU, None is the released 1 GiB
            kept = [
                p.replace(default=released[p.name].default) if p.name == "memory" else p
                for p in kept
            ]
        assert kept == list(released.values()), name
        for added in calls[name].values():
            optional = added.kind is added.KEYWORD_ONLY and added.default is not added.empty
            assert added.name in released or optional or added.kind is added.VAR_KEYWORD, name
