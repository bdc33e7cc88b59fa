"""The speed benchmark's tables, in Markdown."""

from measure import Figures
from workloads import Workload

Results = dict[Workload, Figures]

TIMES = {
    "fit": "psidx fit",
    "fit, all": "... on all cores",
    "QR": "... by QR",
    "PyPSID fit": "PyPSID fit",
    "fit floor": "`y.T @ y`",
    "predict": "psidx predict",
    "predict, all": "... on all cores",
    "PyPSID predict": "PyPSID predict",
    "filter": "psidx filter",
    "filter, all": "... on all cores",
    "statsmodels filter": "statsmodels filter",
    "smooth": "psidx smooth",
    "smooth, all": "... on all cores",
    "statsmodels smooth": "statsmodels smoother",
    "decode floor": "`y @ K.T`",
    "memory": "psidx fit, memory",
    "PyPSID memory": "PyPSID fit, memory",
}
RATIOS = {
    "PyPSID fit / psidx fit": ("PyPSID fit", "fit"),
    "PyPSID fit / psidx fit by QR": ("PyPSID fit", "QR"),
    "PyPSID predict / psidx predict": ("PyPSID predict", "predict"),
    "statsmodels filter / psidx filter": ("statsmodels filter", "filter"),
    "statsmodels smoother / psidx smooth": ("statsmodels smooth", "smooth"),
    "psidx fit / `y.T @ y`": ("fit", "fit floor"),
    "psidx predict / `y @ K.T`": ("predict", "decode floor"),
    "fit, one core / all": ("fit", "fit, all"),
    "predict, one core / all": ("predict", "predict, all"),
    "smooth, one core / all": ("smooth", "smooth, all"),
}


def rounded(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}" if value >= 10 else f"{value:.2g}"


def duration(seconds: float) -> str:
    return f"{rounded(seconds)} s" if seconds >= 1 else f"{rounded(1e3 * seconds)} ms"


def cell(figures: Figures, key: str) -> str:
    if key in figures:
        return f"{rounded(figures[key])} MB" if "memory" in key else duration(figures[key])
    need = figures.get(key.split()[0].lower()) if key.startswith(("PyPSID", "statsmodels")) else None
    return "" if need is None else f"needs {need:.0f} GB"


def print_table(rows: list[list[str]]) -> None:
    rows = [row for row in rows if any(row[1:])]
    if len(rows) < 2:
        return
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    print()
    for row in (rows[0], ["-" * width for width in widths], *rows[1:]):
        print("| " + " | ".join(text.ljust(width) for text, width in zip(row, widths, strict=True)) + " |")


def print_times(results: Results) -> None:
    rows = [["", *(w.name for w in results)], ["samples", *(f"{w.samples:,}" for w in results)]]
    print_table(rows + [[label, *(cell(f, key) for f in results.values())] for key, label in TIMES.items()])


def print_ratios(results: Results) -> None:
    rows = [["Ratio of times", *(w.name for w in results)]]
    for label, (top, bottom) in RATIOS.items():
        rows.append(
            [
                label,
                *(rounded(f[top] / f[bottom]) if top in f and bottom in f else "" for f in results.values()),
            ]
        )
    print_table(rows)


def print_growth(results: Results) -> None:
    rows = [
        [f"{w.samples:,}", str(w.ny), str(w.horizon), cell(f, "fit"), cell(f, "memory")]
        for w, f in results.items()
    ]
    print_table([["Samples", "Channels", "Horizon", "Fit", "Memory"], *rows])


def print_scaling(figures: Figures) -> None:
    names = [name for name in ("fit", "predict", "filter", "smooth") if f"{name} one" in figures]
    rows = [["Speed-up on long", *names]]
    for way, label in {"two": "one call on two threads", "apart": "two one-thread calls at once"}.items():
        rows.append([label, *(f"{figures[f'{name} one'] / figures[f'{name} {way}']:.2f}" for name in names)])
    print_table(rows)
