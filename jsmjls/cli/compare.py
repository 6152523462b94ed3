"""`jsmjls compare`."""

import shlex

from .options import Json, OutputPath, ProblemFile, refuse_overwriting
from .output import noting_warnings, show
from .startup import open_problem


def compare(
    file: ProblemFile,
    /,
    *,
    laws: str | None = None,
    report: OutputPath | None = None,
    json: Json = False,
) -> None:
    """Give the true cost of each law, and its excess over the best.

    Example: `jsmjls compare examples/two_modes.toml --report report.html`

    Parameters
    ----------
    laws
        The laws to compare, as in `age,exponential`. By default, all that apply.
    report
        Write one HTML page here, which explains the result to someone who has not seen jsmjls.
    """
    refuse_overwriting(report, file)
    with noting_warnings() as warned:
        problem = open_problem(file)
        from ..report.results import comparison_lines, comparison_notes, solution_record
        from ..studies.compare import growing_comparison

        printed = 0
        for comparison in growing_comparison(problem, laws=laws):
            for line in [] if json else comparison_lines(problem, comparison)[printed:]:
                print(line, flush=True)
                printed += 1
        if not json and (notes := comparison_notes(problem, comparison)):
            print()
            show({}, *notes, json=False)

        if report is not None:
            from ..report.findings import findings_of
            from ..report.page import Origin, write_report

            findings = findings_of(problem, comparison)
            chosen = [] if laws is None else ["--laws", laws]
            words = ["jsmjls", "compare", str(file), *chosen, "--report", str(report)]
            write_report(findings, Origin(file.stem, shlex.join(words), warned), report)
    if json:
        record = {
            law: solution_record(problem, solution) | {"excess": comparison.excess[law]}
            for law, solution in comparison.items()
        }
        show(record, json=True)
