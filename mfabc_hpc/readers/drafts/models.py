"""The common models, with the size that each rate is likely to have, given the data's scales."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

RNA, PROTEIN, POPULATION = "RNA", "protein", "X"


class Scales(NamedTuple):
    """The data's scales. `pace` is one over a typical time.

    The means and the Fano factors are by measured species, at its peak.
    """

    pace: float
    means: Mapping[str, float]
    fanos: Mapping[str, float]


class Rate(NamedTuple):
    """What a parameter means, its likely size for such data, and the least that it can be."""

    meaning: str
    likely: Callable[[Scales], float]
    least: float = 0.0


@dataclass(frozen=True)
class CommonModel:
    """A model that `init` can write. `reactions` are each an equation, a rate and perhaps a burst.

    The cells' treatment is taken to change the rate that `responds`. Where counts fall, it has cut
    the `source`. The `clock` is the rate that is fixed where the data show no time scale.
    `derived` has the formula and the meaning of what biologists quote beside the rates.
    """

    title: str
    observable: tuple[str, ...]  # the last is the likeliest
    reactions: tuple[tuple[str, ...], ...]
    rates: dict[str, Rate]
    derived: dict[str, tuple[str, str]]
    responds: str
    source: str = ""
    clock: str = ""
    genes: dict[str, int] = field(default_factory=dict)

    @property
    def has_steady_state(self) -> bool:
        return bool(self.source)


def _peak_rna(scales: Scales) -> float:
    """Where only protein is measured, its Fano factor is about the number made from one RNA."""
    return scales.means.get(RNA) or scales.means[PROTEIN] / scales.fanos[PROTEIN] / 3


def _translation(scales: Scales) -> float:
    return scales.pace * scales.means.get(PROTEIN, _peak_rna(scales)) / _peak_rna(scales)


_DECAY = Rate("of each RNA", lambda s: s.pace)
_RNA_DECAYS = "RNA ->", "decay"
_HALF_LIFE = {"half_life": ("log(2) / decay", "of the RNA")}

MODELS = {
    "birth-death": CommonModel(
        "Individuals (X) that divide and die",
        (POPULATION,),
        (("X -> 2 X", "birth"), ("X ->", "death")),
        {
            "birth": Rate("divisions of each individual", lambda s: s.pace / 3),
            "death": Rate("of each individual", lambda s: s.pace / 3),
        },
        {"growth_rate": ("birth - death", "of the mean")},
        responds="birth",
    ),
    "constitutive": CommonModel(
        "A gene that makes RNA one molecule at a time",
        (RNA,),
        (("-> RNA", "synthesis"), _RNA_DECAYS),
        {"synthesis": Rate("RNAs made", lambda s: s.pace * s.means[RNA]), "decay": _DECAY},
        _HALF_LIFE,
        responds="synthesis",
        source="synthesis",
        clock="decay",
    ),
    "bursty": CommonModel(
        "A gene that makes RNA in bursts of geometric size",
        (RNA,),
        (("-> RNA", "burst_rate", "burst_size"), _RNA_DECAYS),
        {
            "burst_rate": Rate("bursts", lambda s: s.pace * s.means[RNA] / s.fanos[RNA]),
            "burst_size": Rate("the mean number of RNAs in one", lambda s: s.fanos[RNA], least=1),
            "decay": _DECAY,
        },
        _HALF_LIFE,
        responds="burst_rate",
        source="burst_rate",
        clock="decay",
    ),
    "two-state": CommonModel(
        "One copy of a gene that switches on and off, and makes RNA while it is on",
        (RNA,),
        (
            ("Off -> On", "k_on"),
            ("On -> Off", "k_off"),
            ("On -> On + RNA", "synthesis"),
            _RNA_DECAYS,
        ),
        {
            "k_on": Rate("switching on", lambda s: s.pace),
            "k_off": Rate("switching off", lambda s: 3 * s.pace),
            "synthesis": Rate(
                "RNAs made while on", lambda s: 3 * s.pace * (s.means[RNA] + s.fanos[RNA])
            ),
            "decay": _DECAY,
        },
        {
            "burst_size": ("synthesis / k_off", "RNAs made in one spell of being on"),
            "fraction_on": ("k_on / (k_on + k_off)", "of the time, in the long run"),
            **_HALF_LIFE,
        },
        responds="k_on",
        source="synthesis",
        clock="decay",
        genes={"Off": 1, "On": 0},
    ),
    "mrna-protein": CommonModel(
        "A gene whose RNA is translated into protein",
        (RNA, PROTEIN),
        (
            ("-> RNA", "transcription"),
            ("RNA -> RNA + protein", "translation"),
            ("RNA ->", "rna_decay"),
            ("protein ->", "protein_decay"),
        ),
        {
            "transcription": Rate("RNAs made", lambda s: 3 * s.pace * _peak_rna(s)),
            "translation": Rate("proteins made from each RNA", _translation),
            "rna_decay": Rate("of each RNA", lambda s: 3 * s.pace),
            "protein_decay": Rate("and dilution", lambda s: s.pace / 3),
        },
        {
            "burst_size": ("translation / rna_decay", "proteins made in one RNA's life"),
            "rna_half_life": ("log(2) / rna_decay", ""),
            "protein_half_life": ("log(2) / protein_decay", "with dilution"),
        },
        responds="transcription",
        source="transcription",
        clock="protein_decay",
    ),
}
