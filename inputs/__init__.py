"""The examples that `mfabc example` copies out."""
