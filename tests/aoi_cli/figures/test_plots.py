import ast
from pathlib import Path

import matplotlib
import pytest

from aoi_cli.figures import plots

USERS_SETTINGS = {
    "savefig.format": "svg",
    "savefig.bbox": "tight",
    "text.usetex": True,
    "text.color": "white",
    "font.size": 40,
    "figure.autolayout": True,
}


@pytest.mark.slow
def test_a_users_matplotlibrc_changes_nothing_on_the_reports_page(aoi, data):
    aoi("report", data / "format-1" / "finished", "--out", "plain.html")
    with matplotlib.rc_context(USERS_SETTINGS):
        aoi("report", data / "format-1" / "finished", "--out", "styled.html")
        assert matplotlib.rcParams["font.size"] == 40
    assert Path("styled.html").read_bytes() == Path("plain.html").read_bytes()


def test_every_figure_is_built_in_our_own_style():
    builders = [
        node
        for file in Path(plots.__file__).parents[1].rglob("*.py")
        for node in ast.parse(file.read_bytes()).body
        if isinstance(node, ast.FunctionDef) and " Figure(" in ast.unparse(node)
    ]
    styles = {"own_style", "chart_style"}
    assert builders and all(styles & {*map(ast.unparse, node.decorator_list)} for node in builders)
