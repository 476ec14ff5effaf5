import os
import shutil

import pandas as pd
import pytest
from matplotlib.figure import Figure

import matchboot
from matchboot.reporting.findings import findings, headline
from matchboot.results.verdicts import with_verdicts
from support import SMALL, assert_compiles, invoke, partitions, require, write

LABEL = "=1+1<b>&_%$\\{~^#é中"
STUDY = (
    SMALL.replace("n = 60", "n = [60, 90]").replace(
        "replications = 40", 'replications = 300\npublished = "paper.csv"'
    )
    + f"""
[[method]]
name = "wild"
resamples = "exact"
[[method]]
name = "=own.py:method"
tag = '{LABEL}'
"""
)
OWN = "def method(fit, tag: str):\n    assert fit.estimate < 1.5, '<img src=x>'\n    return 0.1"


@pytest.fixture(scope="module")
def report(client, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    write(folder / "=own.py", OWN)
    write(
        folder / "paper.csv",
        "n,alpha,method,measure,value,reason\n60,2,wild,coverage_95,0.95,<i>Misprint</i>\n60,2,,limit_variance,4.00",
    )
    matchboot.run(write(folder / "s.toml", STUDY), folder / "out", client=client)
    (folder / "=own.py").unlink()  # a report needs only the folder
    return matchboot.report(folder / "out")


@pytest.mark.slow
def test_the_page_in_a_browser(report):
    from playwright.sync_api import sync_playwright

    chromium = (
        os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("google-chrome")
    )
    require(chromium, "no Chromium on the PATH, or in $CHROMIUM")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=chromium, args=["--disable-quic", "--disable-background-networking"]
        )
        page, events, requests = browser.new_page(), [], []
        page.on("console", lambda message: events.append(message.text))
        page.on("pageerror", events.append)
        page.on("request", lambda request: requests.append(request.url))
        page.goto(report.path.as_uri())
        assert page.locator("h2").first.inner_text() == "Finding"
        wild = page.locator("#finding tr", has_text="wild").locator("td.low").inner_text()
        assert wild.startswith("4 designs. Worst: 0.")
        assert "=1+1<b>&_%$" in page.locator("#tables").inner_text()
        assert "<img src=x>" in page.locator("#failures").inner_text()
        assert "1 agree, 1 differ for a stated reason" in page.locator("#published").inner_text()
        assert "<i>Misprint</i>" in page.locator("#published").inner_text()
        assert page.locator("b, i, script").count() == 0
        page.set_viewport_size({"width": 375, "height": 700})
        assert page.evaluate("document.documentElement.scrollWidth") <= 375
        widths = page.eval_on_selector_all(
            "img", "images => images.map(image => image.naturalWidth)"
        )
        assert len(widths) == len(report.figures)
        assert min(widths) > 1000
        for link in page.eval_on_selector_all(
            "a:not([href^='#'])", "links => links.map(a => a.getAttribute('href'))"
        ):
            assert (report.path.parent / link).stat().st_size
        assert (events, [url for url in requests if not url.startswith("data:")]) == (
            [],
            [report.path.as_uri()],
        )
        browser.close()


def test_every_table_compiles_as_latex(report, tmp_path):
    tables = "\n\n".join(
        path.read_text(encoding="utf-8") for path in sorted(report.path.parent.glob("tables/*.tex"))
    )
    assert_compiles(tables, tmp_path)
    assert r"\textless{}b\textgreater{}\&\_\%\$" in tables


def test_tables_and_figures_in_python_and_as_files(report):
    assert set(report.figures) == {
        *("variance-ratio", "coverage-by-n", "se-and-coverage", "variance-histograms"),
        *("intervals", "extreme-intervals", "distributions"),
    }
    assert all(isinstance(figure, Figure) for figure in report.figures.values())
    summary = pd.read_parquet(report.path.parents[1] / "summary.parquet").query(
        "n == 90 and alpha == 0.5"
    )
    saved = pd.read_csv(report.path.parent / "tables/coverage-95.csv")
    for table, heading in (
        (saved, "n=90 alpha=0.5"),
        (report.tables["coverage-95"], "n=90 alpha=0.5"),
    ):
        assert list(table[heading]) == pytest.approx(list(summary.coverage_95))
        assert list(table[f"{heading} mcse"]) == pytest.approx(list(summary.coverage_95_mcse))
    assert len(list(report.path.parent.glob("tables/*.tex"))) == 13 + 2  # published, and failures
    assert saved.method.iloc[-1].startswith("'=own.py")
    assert set(pd.read_csv(report.path.parents[1] / "summary.csv").method_tag.dropna()) == {
        f"'{LABEL}"
    }


@pytest.mark.slow
@pytest.mark.parametrize("kept", [1, 0])
def test_an_unfinished_study_has_a_report(run, tmp_path, kept):
    run(SMALL + '[[method]]\nname = "exact"', chunk_size=2, replications=4)
    for path in partitions(tmp_path / "out")[kept:]:
        path.unlink()
    (tmp_path / "out/report/figures").mkdir(parents=True)
    mine = write(tmp_path / "out/report/figures/mine.pdf", "")
    assert f"incomplete: {8 * kept} of 32 rows" in matchboot.report(
        tmp_path / "out"
    ).path.read_text(encoding="utf-8")
    assert mine.exists()


def test_the_finding_does_not_pass_a_method_on_little_evidence(run, tmp_path):
    write(tmp_path / "own.py", "def method(rng):\n    assert rng.random() < 0.5\n    return 0.15")
    text = (
        SMALL[: SMALL.index("[[method]]")].replace("[2, 0.5]", "1")
        + '[[method]]\nname = "own.py:method"'
    )
    assert "No cell has the 30 usable" in headline(findings(with_verdicts(run(text))))
    assert "but no value in" in headline(findings(with_verdicts(run(text, replications=90))))


def cells(count, coverage_95, coverage_90, designs=1):
    cell = {"estimator": "e", "method": "m", "n": 10, "alpha": 1.0, "failures": 0}
    cell |= {"interval_coverage_95": coverage_95, "interval_coverage_95_mcse": 0.01}
    cell |= {"interval_coverage_90": coverage_90, "interval_coverage_90_mcse": 0.01}
    return with_verdicts(
        pd.DataFrame([cell | {"dgp": f"d{at}", "replications": count} for at in range(designs)])
    )


def test_a_shortfall_that_no_single_design_shows_is_found_by_pooling():
    summary = cells(500, 0.936, 0.89, designs=10)
    (one,) = findings(summary)
    assert (summary.verdict.any(), one.under) == (False, "0.936 over all designs together.")
    assert "No departure" not in headline([one])


def test_designs_with_common_random_numbers_are_pooled_as_one():
    (alone,) = findings(cells(500, 0.936, 0.89))
    (common,) = findings(cells(500, 0.936, 0.89, designs=10).assign(draws="the same"))
    assert (common.under, common.pooled[95].allowed) == ("", alone.pooled[95].allowed)


def test_the_90_percent_level_is_checked_too():
    (one,) = findings(cells(1000, 0.95, 0.85))
    assert one.under.startswith("At 90%: 0.850")


def test_no_departure_comes_with_the_range_that_the_data_allow():
    text = headline(findings(cells(100, 0.92, 0.88)))
    assert "No departure" in text
    assert "0.850 to 0.959" in text  # Wilson's interval for 92 of 100
    assert "nominal" not in text.lower()


def test_every_table_shows_failed_replications(report):
    summary = pd.read_parquet(report.path.parents[1] / "summary.parquet")
    failed = summary.failures.max()
    assert failed
    for name in ("coverage-95", "coverage-90", "variance", "length-95", "rejection-95", "mean-se"):
        assert f"{failed} failed" in (report.path.parent / f"tables/{name}.tex").read_text(
            encoding="utf-8"
        )
        assert "n=60 alpha=2 failed" in report.tables[name]
    assert "Failed replications" in invoke("summarize", report.path.parents[1]).stdout


def test_the_estimates_table_shows_failures_that_every_method_shares(run, tmp_path):
    summary = run(
        SMALL.replace('"abadie-imbens"\nn = 60', '"walsh"\nn = 6').replace("[2, 0.5]", "2")
    )
    matchboot.report(tmp_path / "out")
    (table,) = (tmp_path / "out/report/tables").glob("estimate.tex")
    assert table.read_text(encoding="utf-8").count(f"{summary.failures.min()} failed") == 2


@pytest.mark.slow
def test_a_study_of_many_dgps_leads_with_one_picture(run, tmp_path):
    names = '["linear", "steps", "products", "nie-wager", "setoguchi", "kang-schafer"]'
    text = SMALL.replace('"abadie-imbens"\nn = 60\nalpha = [2, 0.5]', f"{names}\nn = 100")
    summary, report = run(text, replications=8), matchboot.report(tmp_path / "out")
    page = report.path.read_text(encoding="utf-8")
    assert page.index("figures/coverage-and-width.pdf") < page.index('class="headline"')
    coverage, width = (
        axes.images[0].get_array() for axes in report.figures["coverage-and-width"].axes
    )
    covered = summary.interval_coverage_95 * (1 - summary.failures / 8)
    lengths = summary.interval_length_95.to_numpy().reshape(6, 3).T
    assert list(coverage.T.flat) == pytest.approx(list(covered))
    assert list(width.flat) == pytest.approx(list((lengths / lengths[0]).flat))


@pytest.mark.slow
def test_a_figure_that_mixes_sizes_labels_them(run, tmp_path):
    run(SMALL + '[[dgp]]\nname = "abadie-imbens"\nn = 90\nalpha = 1', replications=4)
    figures = matchboot.report(tmp_path / "out").figures
    ticks = {tick.get_text() for tick in figures["variance-ratio"].axes[0].get_xticklabels()}
    assert ticks == {"2\nN = 60", "0.5\nN = 60", "1\nN = 90"}
    panels = figures["se-and-coverage"].axes
    assert len({panel.get_title() for panel in panels}) == 3
