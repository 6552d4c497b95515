"""The posterior given every cell, by the likelihood that the master equation gives."""
