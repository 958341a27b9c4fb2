import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pyomo_chance

PACKAGE = Path(pyomo_chance.__file__).parent
NUMERIC = [
    *("algebra", "problem", "engines", "core", "recourse", "subproblems", "formulations"),
    *("search", "methods", "heuristics", "exact", "drivers"),
]
MODELLING = ["internals", "data", "declaration", "reader/parsing", "reader", "component"]
LAYERS = [*NUMERIC, *MODELLING, "transforms", "guarantee", "solvers", "analysis"]


def layer_of(module):
    """The position of the innermost layer that holds a module, given as a/b/c."""
    holders = [layer for layer in LAYERS if f"{module}/".startswith(f"{layer}/")]
    return LAYERS.index(max(holders, key=len))


def test_importing_loads_no_engine_and_no_extra():
    heavy = {"highspy", "piqp", "casadi", "cyipopt", "pyscipopt", "pandas", "matplotlib", "tqdm"}
    heavy.add("cloudpickle")
    code = f"import sys, pyomo_chance; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"


def test_imports_run_one_way():
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        source = path.read_text()
        own = layer_of(path.relative_to(PACKAGE).with_suffix("").as_posix())
        for package, name in re.findall(r"from pyomo_chance([\w.]*) import \(?\s*(\w+)", source):
            assert layer_of(f"{package}.{name}"[1:].replace(".", "/")) <= own, (path, package)
        assert own >= len(NUMERIC) or not re.search(r"(from|import) pyomo\b", source), path


def test_the_public_names():
    plots = {"plot_convergence", "plot_frontier", "plot_slack"}
    tools = {"calibrate", "frontier", "sample_size", "validate"}
    assert set(pyomo_chance.__all__) == {"ChanceConstraint", "Moments", *plots, *tools}


def test_the_command_line_writes_the_solution(tmp_path):
    example = Path(__file__).parent.parent / "examples/newsvendor.py"
    command = [Path(sys.executable).with_name("pyomo"), "solve", "--solver=ccp_bigm", example]
    options = ["--solver-options=gap=0.001", "--json", "--save-results=out.json"]
    subprocess.run([*command, *options], cwd=tmp_path, check=True, capture_output=True)
    assert re.search(r'"order": \{\s*"Value": 70', (tmp_path / "out.json").read_text())


def test_no_two_files_share_a_name_outside_the_methods():
    paths = [path for path in PACKAGE.rglob("[a-z]*.py") if "methods" not in path.parts]
    assert [name for name, count in Counter(path.name for path in paths).items() if count > 1] == []


def test_the_folders_of_the_tests_mirror_the_package():
    folders = {path.parent.name for path in Path(__file__).parent.glob("*/test_*.py")}
    assert folders <= set(LAYERS)


def test_the_architecture_page_names_real_files_and_the_layers_in_order():
    page = (Path(__file__).parent.parent / "docs/architecture.md").read_text()
    named = set(re.findall(r"`(\w+/[\w/]+\.py)`", page)) - {"methods/name.py", "tests/models.py"}
    assert [name for name in named if not (PACKAGE / name).exists()] == []
    listed = re.findall(r"^\| `(\w+)(?:/|\.py)` \|", page, re.MULTILINE)
    assert listed == [layer for layer in LAYERS if "/" not in layer]
