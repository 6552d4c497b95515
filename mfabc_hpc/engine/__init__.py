"""What every engine takes and gives: a schedule, and a batch of proposals."""
