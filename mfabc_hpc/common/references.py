"""The works that a methods paragraph may cite."""

from typing import NamedTuple


class Reference(NamedTuple):
    """In a sentence it reads as its citation. `entry` is for the list of references."""

    cited_as: str
    entry: str

    def __str__(self) -> str:
        return self.cited_as


GILLESPIE = Reference(
    "Gillespie 1977",
    "Gillespie DT (1977). Exact stochastic simulation of coupled chemical reactions. "
    "Journal of Physical Chemistry 81(25):2340–2361.",
)
JOHNSTON = Reference(
    "Johnston 2014",
    "Johnston IG (2014). Efficient parametric inference for stochastic biological systems with "
    "measured variability. arXiv:1403.8057.",
)
MARJORAM = Reference(
    "Marjoram et al. 2003",
    "Marjoram P, Molitor J, Plagnol V, Tavaré S (2003). Markov chain Monte Carlo without "
    "likelihoods. Proceedings of the National Academy of Sciences 100(26):15324–15328.",
)
MUNSKY = Reference(
    "Munsky and Khammash 2006",
    "Munsky B, Khammash M (2006). The finite state projection algorithm for the solution of the "
    "chemical master equation. Journal of Chemical Physics 124(4):044104.",
)
TONI = Reference(
    "Toni et al. 2009",
    "Toni T, Welch D, Strelkowa N, Ipsen A, Stumpf MPH (2009). Approximate Bayesian computation "
    "scheme for parameter inference and model selection in dynamical systems. "
    "Journal of the Royal Society Interface 6(31):187–202.",
)
VEHTARI = Reference(
    "Vehtari et al. 2021",
    "Vehtari A, Gelman A, Simpson D, Carpenter B, Bürkner P-C (2021). Rank-normalization, folding, "
    "and localization: an improved R-hat for assessing convergence of MCMC. "
    "Bayesian Analysis 16(2):667–718.",
)
WOOD = Reference(
    "Wood 2010",
    "Wood SN (2010). Statistical inference for noisy nonlinear ecological dynamic systems. "
    "Nature 466(7310):1102–1104.",
)
