"""Read SBML as a network of molecule counts, exactly or not at all.

The `document` is checked and parsed, and a `scope` says what each id of its `elements` means in
their `mathml`. From those come the `counts`, the `reactions`, whose `net_rates` are split, and the
`events`, with a `clock` for the comparisons of time. Only those modules import libsbml.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from mfabc_hpc.common.limits import MAX_FILE_BYTES
from mfabc_hpc.errors import InputError
from mfabc_hpc.findings import Finding
from mfabc_hpc.model.formula import Formula
from mfabc_hpc.model.network import Network, TimedEvent, TriggeredEvent
from mfabc_hpc.readers.files import decode, read_bytes

_ARCHIVE_MARKS = (b"PK\x03\x04", b"\x1f\x8b")


@dataclass(frozen=True)
class SbmlModel:
    """A network whose formulas name its species, its variables and the keys of `parameters`.

    Attributes:
        parameters: What a run file may override, as numbers or as formulas of each other's values
            at the start. Events may set them later.
        quantities: Further names that can be observed.
        outputs: Every species, each found in the network or in one of those two.
        alarm_times: The times of those timed events that other events move.
    """

    network: Network
    parameters: dict[str, Formula]
    quantities: dict[str, Formula]
    outputs: tuple[str, ...]
    alarm_times: frozenset[Formula]
    findings: tuple[Finding, ...]


def read_sbml(
    path: Path,
    *,
    start_time: float = 0.0,
    steady_state: bool = False,
    molecules_per_unit: float | Literal["declared"] | None = None,
    given: Collection[str] = (),
    events: Sequence[TimedEvent | TriggeredEvent] = (),
) -> SbmlModel:
    """The model of an SBML file, under what a run file says about it.

    `given` are the ids whose values the run file states. Its own `events` follow the file's.
    """
    try:
        import libsbml  # noqa: F401
    except ImportError:
        raise InputError(
            f"{path}: reading SBML needs python-libsbml, from the `sbml` extra: "
            "pip install 'mfabc-hpc[sbml]'"
        ) from None
    from mfabc_hpc.readers.sbml.clock import Clock
    from mfabc_hpc.readers.sbml.counts import initial_counts
    from mfabc_hpc.readers.sbml.document import note_annotations, read_document
    from mfabc_hpc.readers.sbml.events import read_events
    from mfabc_hpc.readers.sbml.reactions import read_reactions
    from mfabc_hpc.readers.sbml.scope import Scope

    text = _read_text(path)
    findings: list[Finding] = []
    try:
        document = read_document(text, findings)  # owns the memory of every element below
        scope = Scope(
            document.getModel(),
            findings,
            start_time=start_time,
            molecules_per_unit=molecules_per_unit,
            given=frozenset(given),
            event_targets=frozenset(name for event in events for name in event.assignments),
        )
        note_annotations(scope.model, findings)
        clock = Clock(scope, steady_state)
        reactions = read_reactions(scope, clock)
        species = initial_counts(scope)
        quantities = clock.observable_quantities()
        own_events = read_events(scope, clock)  # last: it asks whether anything reads the clock
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if clock.is_read and any(isinstance(each, TriggeredEvent) for each in events):
        raise InputError(
            f"model.events: the events of {path} keep a schedule, which a trigger from outside "
            "could upset; write the triggered event in that file"
        )
    every = *own_events, *events
    network = Network(
        species=species,
        reactions=reactions,
        variables=clock.variables,
        timed_events=clock.schedule([each for each in every if isinstance(each, TimedEvent)]),
        triggered_events=tuple(each for each in every if isinstance(each, TriggeredEvent)),
        start_time=start_time,
    )
    known = species | scope.parameters | quantities
    outputs = tuple(name for name in scope.species if name in known)
    return SbmlModel(
        network, scope.parameters, quantities, outputs, clock.alarm_times, tuple(findings)
    )


def _read_text(path: Path) -> str:
    content = read_bytes(path, MAX_FILE_BYTES)
    if content.startswith(_ARCHIVE_MARKS):
        raise InputError(f"{path}: this is an archive; unpack it, and name the SBML file inside")
    text, _ = decode(content, str(path))  # ids are ASCII, so a wrong code page does no harm
    return text
