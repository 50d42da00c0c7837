"""The report: one HTML file, with no script and nothing to fetch."""

from collections.abc import Iterator
from itertools import groupby

from bmsd import __version__
from bmsd.offline.evaluate import Evaluation
from bmsd.offline.report import markup, table
from bmsd.offline.report.findings import ok_share
from bmsd.offline.report.markup import image, listing, text
from bmsd.offline.report.pack_page import overview, pack_section
from bmsd.offline.report.table import Results, Row
from bmsd.offline.setup import Setup

MAX_PLOTTED_LOGS = 24
_CLASS_NAMES = ("100–95", "95–90", "90–85", "85–80", "under 80")


def page(
    results: Results, setup: Setup, settle_s: float, warnings: list[str], plotted: bool
) -> Iterator[str]:
    records = table.records(results)
    only_packs = len(records) == len(results)
    title = "Pack report" if only_packs else f"Evaluation of {setup.bundle().name}"
    yield markup.start(title, _conditions(setup, settle_s))
    if warnings:
        yield f'<section class="warning"><h2>Read first</h2>{listing(warnings)}</section>'
    if len(records) > 1:
        yield overview(records)
    if len(records) > MAX_PLOTTED_LOGS:
        yield f"<p>The {MAX_PLOTTED_LOGS} logs that were least often ok follow, of {len(records)}.</p>"
    troubled = set(sorted(records, key=lambda log: ok_share(records[log]))[:MAX_PLOTTED_LOGS])
    for log in filter(troubled.__contains__, records):
        yield from pack_section(log, records[log], next(iter(results[log].values())).whole, plotted)
    if scored := table.scored(results):
        scores = "".join(_scores(scored, plotted))
        yield f"<details><summary>Scores</summary>{scores}</details>" if only_packs else scores
    yield markup.END


def _scores(results: Results, plotted: bool) -> Iterator[str]:
    rows = table.rows(results)
    overall = [row for row in rows if row.log is None]
    shown = _worst_logs(results) if plotted else []
    yield f"<section><h2>Errors</h2>{_errors(rows, shown)}"
    yield (
        f'<p class="quiet">{table.label_sentence(rows)} {table.UNITS} &gt;2σ is the share of seconds whose '
        "error exceeds twice the estimator's own deviation: about 5 % if that is honest.</p></section>"
    )
    if plotted and len(overall) > 1:
        from bmsd.offline.report.plots import methods_plot

        each = {o.method: [r.score for r in rows if r.log and r.method == o.method] for o in overall}
        plot = methods_plot({row.method: row.score for row in overall}, each)
        yield f"<section><h2>Methods</h2>{image(plot, 'RMSE and time a step of each method')}</section>"
    yield _confusion_section(overall)
    if len(shown) < len(results) and plotted:
        yield f"<p>The {len(shown)} logs with the largest RMSE are plotted, of {len(results)}.</p>"
    for number, log in enumerate(shown):
        yield _log_section(number, log, results[log])


def _conditions(setup: Setup, settle_s: float) -> str:
    estimator = setup.estimator()
    starts = [
        f"{name} {v:.1%}"
        for name, v in (("SOC", setup.initial_soc), ("SOH", setup.initial_soh))
        if v is not None
    ]
    facts = [
        "The estimator saw no label, nor the pack's own SOC",
        f"{estimator.capacity_ah:g} Ah when new, {estimator.series} in series",
        f"started from {' and '.join(starts) or 'an unknown state'}",
        *[f"the first {settle_s:g} s of each log are not scored"] * bool(settle_s),
        *["the model is taken as another cell's"] * estimator.borrowed,
        *[f"the cathode is given as {setup.cathode}"] * bool(estimator.borrowed and setup.cathode),
        f"model {setup.bundle().name} ({setup.bundle().digest}), bmsd {__version__}",
    ]
    return " · ".join(facts)


def _worst_logs(results: Results) -> list[str]:
    """In the order of the table."""
    ranked = sorted(results, key=lambda log: -(next(iter(results[log].values())).score.soc.rmse or 0))
    worst = set(ranked[:MAX_PLOTTED_LOGS])
    return [log for log in results if log in worst]


def _errors(rows: list[Row], shown: list[str]) -> str:
    columns, words = table.telling_columns(rows), 3 if table.has_mixed_labels(rows) else 2
    groups = "".join(
        f'<th colspan="{len(list(members))}" class="{"group" if group else ""}">{group}</th>'
        for group, members in groupby(column.group for column in columns)
    )
    titles = "".join(f'<th class="word">{title}</th>' for title in ("Log", "Method", "Label")[:words])
    titles += "".join(f"<th>{column.title.replace(' %', '&nbsp;%')}</th>" for column in columns)
    body = []
    for row in sorted(rows, key=lambda row: row.log is not None):
        name = text(row.log or "Overall")
        name = f'<a href="#log-{shown.index(row.log)}">{name}</a>' if row.log in shown else name
        cells = [f'<td class="word name">{name}</td>']
        cells += [f'<td class="word">{word}</td>' for word in (row.method, row.label)[: words - 1]]
        cells += [f"<td>{column.text(row.score)}</td>" for column in columns]
        body.append(f'<tr class="{"" if row.log else "overall"}">{"".join(cells)}</tr>\n')
    return (
        f'<div class="scroll"><table class="errors"><thead><tr><th colspan="{words}"></th>{groups}</tr>'
        f"<tr>{titles}</tr></thead><tbody>{''.join(body)}</tbody></table></div>"
    )


def _confusion_section(overall: list[Row]) -> str:
    if not (matrices := "".join(_confusion(row) for row in overall if row.score.wrong_class is not None)):
        return ""
    return (
        f'<section><h2>Confusion matrix of SOH classes</h2><div class="matrices scroll">{matrices}</div>'
        '<p class="quiet">Each row is a true class, with its SOH in percent, and shows the percentage of '
        "its seconds given to each class.</p></section>"
    )


def _confusion(row: Row) -> str:
    lines = []
    for true, (name, counts) in enumerate(zip(_CLASS_NAMES, row.score.confusion, strict=True)):
        cells = []
        for estimated, count in enumerate(counts):
            share = count / max(sum(counts), 1)
            style = (
                f"background: rgb(20 103 200 / {share:.2f}); color: {'#fff' if share > 0.7 else 'inherit'}"
            )
            figure = f"{100 * share:.1f}" if count else ""
            cells.append(f'<td class="{"right" if true == estimated else ""}" style="{style}">{figure}</td>')
        hours = f'<td class="quiet">{sum(counts) / 3600:.1f} h</td>'
        lines.append(f"<tr><th>{true + 1} ({name})</th>{''.join(cells)}{hours}</tr>")
    titles = "".join(f"<th>{number + 1}</th>" for number in range(len(_CLASS_NAMES)))
    return (
        f"<table><caption>{row.method}: {row.score.wrong_class:.1%} wrong</caption><thead>"
        f'<tr><th></th><th colspan="{len(_CLASS_NAMES)}">Estimated class</th></tr>'
        f"<tr><th>True class</th>{titles}</tr></thead><tbody>{''.join(lines)}</tbody></table>"
    )


def _log_section(number: int, log: str, methods: dict[str, Evaluation]) -> str:
    from bmsd.offline.report.plots import log_plot

    reasons = [
        f"{method}: for {seconds} s, {reason}"
        for method, evaluation in methods.items()
        for reason, seconds in sorted(evaluation.reasons.items(), key=lambda item: -item[1])[:3]
    ]
    plot = image(log_plot(methods), "SOC, its error and SOH over time")
    notes = f'<div class="quiet">{listing(reasons)}</div>'
    return f'<section id="log-{number}"><h2>{text(log)}</h2>{plot}{notes}</section>\n'
