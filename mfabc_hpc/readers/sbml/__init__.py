"""Read SBML as a network of molecule counts, exactly or not at all."""

from dataclasses import dataclass
from pathlib import Path

from mfabc_hpc.common.limits import MAX_FILE_BYTES
from mfabc_hpc.errors import InputError
from mfabc_hpc.model.formula import Formula
from mfabc_hpc.model.network import Network
from mfabc_hpc.readers.files import decode, read_bytes
from mfabc_hpc.readers.sbml.choices import SbmlChoices

_ARCHIVE_MARKS = (b"PK\x03\x04", b"\x1f\x8b")


@dataclass(frozen=True)
class SbmlModel:
    """A network whose formulas name its species, its variables and the keys of `parameters`.

    `parameters` holds what a run file may override, as numbers or as formulas of each other's
    values at the start; events may set them later. `quantities` are further names that can be
    observed. `outputs` names every species, each found in the network or in one of the two.
    """

    network: Network
    parameters: dict[str, Formula]
    quantities: dict[str, Formula]
    outputs: tuple[str, ...]
    notes: tuple[str, ...]


def read_sbml(path: Path, choices: SbmlChoices | None = None) -> SbmlModel:
    try:
        import libsbml  # noqa: F401
    except ImportError:
        raise InputError(
            f"{path}: reading SBML needs python-libsbml, from the `sbml` extra: "
            "pip install 'mfabc-hpc[sbml]'"
        ) from None
    content = read_bytes(path, MAX_FILE_BYTES)
    if content.startswith(_ARCHIVE_MARKS):
        raise InputError(f"{path}: this is an archive; unpack it, and name the SBML file inside")
    text, _ = decode(content, str(path))  # ids are ASCII, so a wrong code page does no harm
    try:
        return _read(text, choices or SbmlChoices())
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _read(text: str, choices: SbmlChoices) -> SbmlModel:
    from mfabc_hpc.readers.sbml.amounts import initial_counts
    from mfabc_hpc.readers.sbml.clock import Clock
    from mfabc_hpc.readers.sbml.document import read_document
    from mfabc_hpc.readers.sbml.events import read_events
    from mfabc_hpc.readers.sbml.reactions import read_reactions
    from mfabc_hpc.readers.sbml.scope import Scope
    from mfabc_hpc.readers.sbml.tool_annotations import note_annotations

    notes: list[str] = []
    document = read_document(text, notes)  # owns the memory of every element below
    scope = Scope(document.getModel(), choices, notes)
    note_annotations(scope.model, notes)
    clock = Clock(scope)
    reactions = read_reactions(scope, clock)
    species = initial_counts(scope)
    quantities = clock.observable_quantities()
    timed, triggered = read_events(scope, clock)  # last: it asks whether anything reads the clock
    network = Network(
        species=species,
        reactions=reactions,
        variables=clock.variables,
        timed_events=(*clock.events, *timed),
        triggered_events=triggered,
        start_time=choices.start_time,
    )
    known = species | scope.parameters | quantities
    outputs = tuple(name for name in scope.species if name in known)
    return SbmlModel(network, scope.parameters, quantities, outputs, tuple(notes))
