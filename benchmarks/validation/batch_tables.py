"""The tables of `batch_effects.py`, from its lines of JSON.

Widths are those of the 90% intervals of logarithms. A run that gave up counts as a miss, and one
that was distrusted counts by its interval.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from benchmarks.markdown import print_heading, print_row

Fit = dict[str, Any]
MISFIT = {
    "gross-misfit",
    "misfit",
    "residual-pattern",
    "variance-offset",
    "fit-too-good",
    "influential-batch",
}
_CASE = ("model", "statistics")


def dishes(fits: list[Fit]) -> None:
    columns = ("Data sets", "Coverage, %", "The oracle's", "Median width over the oracle's")
    for keys in (_CASE, (*_CASE, "varies"), (*_CASE, "size")):
        title = f"By {', '.join(keys)}"
        print_heading(title, "Case", "Parameters", *columns, "Misfit", "Distrust", "CPU s")
        for case, group in _grouped(fits, *keys):
            told = [fit for fit in group if "oracle" in fit]
            ratios = _width_ratios((fit["log_posterior"], fit["oracle"]) for fit in told)
            figures = _coverage(group), _coverage(told, "oracle"), ratios
            print_row([case, ", ".join(group[0]["truth"]), len(group), *figures, *_costs(group)])


def replicates(fits: list[Fit]) -> None:
    columns = ("Parameters", "Data sets", "Coverage, %", "Misfit", "Distrust", "CPU s")
    for keys in (_CASE, (*_CASE, "varies")):
        print_heading(f"By {', '.join(keys)}", "Case", *columns)
        for case, group in _grouped(fits, *keys):
            names = ", ".join(group[0]["truth"])
            print_row([case, names, len(group), _coverage(group), *_costs(group)])


def wrong_cells(fits: list[Fit]) -> None:
    columns = ("Data sets", "Median shift", "Largest", "Over 1 sd", "Gave up")
    title = "The largest shift of a median from the clean fit's, in that fit's sds"
    print_heading(title, "Case", *columns, "Misfit", "Distrust", "CPU s")
    for case, group in _grouped(fits, *_CASE, "fit"):
        shifts = [
            _largest_shift(fit["log_posterior"], base["log_posterior"])
            for fit, base in _paired(group, fits, "clean")
            if not fit["error"] and not base["error"]
        ]
        sizes = [f"{size:.2f}" for size in np.quantile(shifts or [np.nan], [0.5, 1])]
        counts = sum(shift > 1 for shift in shifts), sum(bool(fit["error"]) for fit in group)
        print_row([case, len(group), *sizes, *counts, *_costs(group)])


def clean(fits: list[Fit]) -> None:
    columns = ("Parameters", "Data sets", "Coverage, %", "Median width over that with none")
    print_heading("By discrepancy", "Case", *columns, "Misfit", "Distrust", "CPU s")
    for case, group in _grouped(fits, *_CASE, "fit"):
        pairs = _paired(group, fits, "none")
        ratios = _width_ratios((fit["log_posterior"], base["log_posterior"]) for fit, base in pairs)
        names = ", ".join(group[0]["truth"])
        print_row([case, names, len(group), _coverage(group), ratios, *_costs(group)])


def wrong_model(fits: list[Fit]) -> None:
    columns = ("Data sets", "Off by 3 sd", "Of those, warned of the fit", "Or distrusted")
    for keys in (_CASE, (*_CASE, "setting")):
        print_heading(f"By {', '.join(keys)}", "Case", *columns, "Misfit", "Distrust", "CPU s")
        for case, group in _grouped(fits, *keys):
            off = [fit for fit in group if _is_far_off(fit)]
            either = [_warns_of_fit(fit) or _is_distrusted(fit) for fit in off]
            shares = _share([_warns_of_fit(fit) for fit in off]), _share(either)
            print_row([case, len(group), len(off), *shares, *_costs(group)])


def batch_noise(fits: list[Fit]) -> None:
    print_heading("90% intervals", "Case", "Parameter", "Ours", "The oracle's", "Ratio of widths")
    for case, (fit,) in _grouped(fits, "statistics", "seed"):
        for name, ours in fit["log_posterior"].items():
            told = fit["oracle"][name]
            ratio = f"{_width(ours) / _width(told):.2f}"
            print_row([case, name, _interval(ours), _interval(told), ratio])


def seeds(fits: list[Fit]) -> None:
    title = "The largest shift of a median from that of another seed that is trusted, in sds"
    print_heading(title, "Case", "Medians", "Shift", "Misfit", "Distrust", "CPU s")
    for case, (fit,) in _grouped(fits, "statistics", "seed"):
        ours = fit["log_posterior"]
        shifts = [
            _largest_shift(ours, other["log_posterior"])
            for other in fits
            if other is not fit
            and other["statistics"] == fit["statistics"]
            and not _is_distrusted(other)
        ]
        medians = ", ".join(f"{name} {np.exp(each['q50']):.3g}" for name, each in ours.items())
        print_row([case, medians, f"{max(shifts, default=np.nan):.2f}", *_costs([fit])])


def findings(fits: list[Fit]) -> None:
    """What the runs said, which of them gave up, and where `init` guessed wrongly."""
    said = Counter(each for fit in fits for each in set(map(tuple, fit["findings"])))
    print_heading(f"Findings in {len(fits)} fits", "Code", "Severity", "Fits")
    for (code, severity), count in said.most_common():
        print_row([code, severity, count])
    corrected = sum(fit.get("start_corrected", False) for fit in fits)
    print(f"\n`init` guessed the start wrongly, and was corrected, for {corrected} of them.")
    for fit in fits:
        if fit["error"]:
            where = ", ".join(str(fit[key]) for key in (*_CASE, "seed", "fit"))
            print(f"- {where}: gave up. {fit['error'].strip()}")


def _grouped(fits: list[Fit], *keys: str) -> list[tuple[str, list[Fit]]]:
    groups = defaultdict(list)
    for fit in fits:
        setting = ", ".join(f"{key} {value}" for key, value in fit["setting"].items())
        known = fit | fit["setting"] | {"setting": setting}
        groups[", ".join(str(known[key]) for key in keys)].append(fit)
    return sorted(groups.items())


def _paired(group: list[Fit], fits: list[Fit], name: str) -> Iterator[tuple[Fit, Fit]]:
    """Each fit of the group, with the fit of this name from the same trial."""
    bases = {(*map(fit.get, _CASE), fit["seed"]): fit for fit in fits if fit["fit"] == name}
    for fit in group:
        yield fit, bases[*map(fit.get, _CASE), fit["seed"]]


def _coverage(fits: list[Fit], posterior: str = "log_posterior") -> str:
    held = defaultdict(list)
    for fit in fits:
        for name, truth in fit["truth"].items():
            found = fit[posterior].get(name)
            held[name].append(bool(found) and found["q05"] < np.log(truth) < found["q95"])
    return ", ".join(f"{100 * np.mean(each):.0f}" for each in held.values())


def _width_ratios(pairs: Iterable[tuple[Fit, Fit]]) -> str:
    ratios = defaultdict(list)
    for ours, base in pairs:
        for name in ours if base else ():
            ratios[name].append(_width(ours[name]) / _width(base[name]))
    return ", ".join(f"{np.median(each):.2f}" for each in ratios.values())


def _width(found: dict[str, float]) -> float:
    return found["q95"] - found["q05"]


def _interval(found: dict[str, float]) -> str:
    return f"{np.exp(found['q05']):.3g} to {np.exp(found['q95']):.3g}"


def _largest_shift(ours: Fit, base: Fit) -> float:
    shifts = (abs(ours[name]["q50"] - base[name]["q50"]) / base[name]["sd"] for name in ours)
    return max(shifts, default=np.nan)


def _is_far_off(fit: Fit) -> bool:
    """Whether a parameter's mean is over 3 sd from the truth."""
    return any(
        abs(found["mean"] - np.log(fit["truth"][name])) > 3 * found["sd"]
        for name, found in fit["log_posterior"].items()
    )


def _warns_of_fit(fit: Fit) -> bool:
    return any(code in MISFIT and severity != "note" for code, severity in fit["findings"])


def _is_distrusted(fit: Fit) -> bool:
    return bool(fit["error"]) or any(severity == "distrust" for _, severity in fit["findings"])


def _share(flags: Sequence[bool]) -> str:
    return f"{np.mean(flags):.0%}" if flags else ""


def _costs(fits: list[Fit]) -> list[str]:
    """The shares of runs that warned of the fit and that were distrusted, and the median time."""
    seconds = [fit["cpu_seconds"] for fit in fits if not fit["error"]]
    return [
        _share([_warns_of_fit(fit) for fit in fits]),
        _share([_is_distrusted(fit) for fit in fits]),
        f"{np.median(seconds):.1f}" if seconds else "",
    ]
