"""The `mfabc` command: arguments, printing and exit status."""
