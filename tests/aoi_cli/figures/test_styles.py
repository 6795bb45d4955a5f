import pytest
from matplotlib.text import Text

from aoi_cli.figures.plots import fit_to_width, regret_over_time_figure, render
from aoi_cli.figures.styles import line_styles
from aoi_env import RULES, load_family


def test_no_two_names_share_a_colour_or_their_dashes():
    styles = line_styles([*(f"method {number}" for number in range(30)), *RULES]).values()
    assert len({style["color"] for style in styles}) == len({style["linestyle"] for style in styles}) == len(styles)


@pytest.mark.parametrize("name", ["optimum", *RULES])
def test_a_baseline_keeps_its_style_whatever_is_drawn_beside_it(name):
    alone = line_styles([name])[name]
    assert line_styles(["mine", "yours", *RULES[::-1], "optimum"])[name] == alone
    assert line_styles(["mine", f"{name} (informed)"])[f"{name} (informed)"] == alone


@pytest.mark.parametrize("stem", ["m", "a method with a very long name, and (settings=many) "])
def test_at_the_width_of_a_column_all_text_is_legible_and_the_legend_is_inside(stem, tmp_path):
    curves = {f"{stem}{number}": [1.0, 2.0 + number] for number in range(9)}
    figure = regret_over_time_figure(load_family("Unknown"), curves, line_styles(curves))
    fit_to_width(figure, 3.3)
    render(figure, tmp_path / "figure.png", dpi=100)
    (legend,), (axes,) = figure.legends, figure.axes
    assert figure.get_figwidth() == 3.3 and len(legend.texts) == 9
    assert min(text.get_fontsize() for text in figure.findobj(Text) if text.get_text()) >= 7
    box = legend.get_window_extent()
    assert 0 <= box.x0 < box.x1 <= figure.bbox.x1 and 0 <= box.y0 < box.y1 < axes.get_window_extent().y0
