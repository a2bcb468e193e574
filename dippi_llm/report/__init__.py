"""A result as a plot, as a table for a notebook or a paper, and as one self-contained page."""

from dippi_llm.report.html_page import html_report
from dippi_llm.report.plots import (
    bar_chart,
    check_plot_path,
    check_report_extra,
    distributions_plot,
    forest_plot,
    save_plot,
)
from dippi_llm.report.summary import notebook_html
from dippi_llm.report.tables import check_table_path, results_table

__all__ = [
    "bar_chart",
    "check_plot_path",
    "check_report_extra",
    "check_table_path",
    "distributions_plot",
    "forest_plot",
    "html_report",
    "notebook_html",
    "results_table",
    "save_plot",
]
