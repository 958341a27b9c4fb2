import re
import subprocess
import sys
from pathlib import Path

import pyomo_chance

PACKAGE = Path(pyomo_chance.__file__).parent
NUMERIC = [
    *(
        "algebra",
        "problem",
        "engines",
        "second_stage",
        "core",
        "subproblems",
        "formulations",
        "search",
    ),
    *("methods", "strategy", "decomposition"),
]
LAYERS = [*NUMERIC, "modeling", "transforms", "certification", "solvers", "analysis"]


def test_importing_loads_no_engine_and_no_extra():
    heavy = {"highspy", "piqp", "casadi", "cyipopt", "pyscipopt", "pandas", "matplotlib", "tqdm"}
    code = f"import sys, pyomo_chance; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"


def test_imports_run_one_way():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} <= set(LAYERS)
    for number, layer in enumerate(LAYERS):
        allowed = set(LAYERS[: number + 1])
        for path in (PACKAGE / layer).rglob("*.py"):
            source = path.read_text()
            assert set(re.findall(r"from pyomo_chance\.(\w+)", source)) <= allowed, path
            assert layer not in NUMERIC or not re.search(r"(from|import) pyomo\b", source), path


def test_the_public_names():
    plots = {"plot_convergence", "plot_frontier", "plot_slack"}
    tools = {"calibrate", "frontier", "sample_size", "validate"}
    assert set(pyomo_chance.__all__) == {"ChanceConstraint", *plots, *tools}


def test_the_command_line_writes_the_solution(tmp_path):
    example = Path(__file__).parent.parent / "examples/newsvendor.py"
    command = [Path(sys.executable).with_name("pyomo"), "solve", "--solver=ccp_bigm", example]
    options = ["--solver-options=gap=0.001", "--json", "--save-results=out.json"]
    subprocess.run([*command, *options], cwd=tmp_path, check=True, capture_output=True)
    assert re.search(r'"order": \{\s*"Value": 70', (tmp_path / "out.json").read_text())
