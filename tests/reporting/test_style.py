from matchboot.reporting.style import label_figure, legend_entry, panel_grid, report_style


def test_a_legend_of_many_short_names_stays_within_the_figure():
    with report_style():
        figure, _ = panel_grid([""])
        entries = [legend_entry(f"method-{number}") for number in range(7)]
        label_figure(figure, "x", "y", entries)
        figure.draw_without_rendering()
        assert figure.legends[0].get_window_extent().width <= figure.bbox.width
