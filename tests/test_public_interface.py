"""Released names, signatures, result fields and flags. The record only ever gains lines."""

import dataclasses
import enum
import inspect
from pathlib import Path

import jsmjls as sm
from jsmjls.cli.main import COMMANDS
from jsmjls.estimation.result import HoldingEstimate
from jsmjls.studies.simulate import Paths, Simulation
from jsmjls.studies.stability import Stability

RECORD = Path(__file__).with_name("public_interface.txt")
MEMBERS = {
    "HoldingTime": "pdf cdf survival hazard log_pdf log_survival quantile mean variance moment "
    "sample",
    "SemiMarkov": "race memoryless",
    "Controller": "gain __call__",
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
    ],
    *(result.__name__ for result in UNNAMED),
}


def signature(function):
    bare = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    return str(inspect.Signature([parameter for parameter in bare if parameter.name != "self"]))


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
        yield from (f"{name}.{field}" for field in {*fields, *vars(value)} if field[0] != "_")
    elif name not in ("HoldingTime", "Controller"):  # these are returned, never built
        yield name + signature(value.__init__ if inspect.isclass(value) else value)
    for member in MEMBERS.get(name, "").split():
        yield f"{name}.{member}{signature(getattr(value, member))}"


def interface():
    lines = {line for name in sm.__all__ for line in describe(name, getattr(sm, name))}
    lines |= {line for result in UNNAMED for line in describe(result.__name__, result)}
    lines |= {f"jsmjls {command.__name__}{signature(command)}" for command in COMMANDS}
    return sorted(lines)


def test_the_public_interface_is_as_recorded():
    assert interface() == RECORD.read_text().splitlines()
