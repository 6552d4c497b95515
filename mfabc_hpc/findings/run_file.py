"""Findings of reading a run file and its SBML model."""

from mfabc_hpc.findings import Finding, Severity


def finding_of(sentence: str, severity: Severity) -> Finding:
    """A sentence that has no code of its own."""
    return Finding(f"stored-{severity}", severity, "", sentence)
