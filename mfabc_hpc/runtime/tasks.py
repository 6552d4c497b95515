"""Sharing out independent runs among teams, as they come free."""

import os
import shutil
from contextlib import suppress
from pathlib import Path

from mfabc_hpc.runtime.mpi.ranks import RankTeams
from mfabc_hpc.runtime.stopping import StopRequests
from mfabc_hpc.runtime.storage.files import new_token, writing

_CLAIMS = ".taken-"


class Claims:
    """Where teams take runs and pass on a stop. A message would wait for a busy team to listen."""

    def __init__(self, folder: Path, stops: StopRequests, teams: RankTeams) -> None:
        """Collective."""
        self._folder = folder / f"{_CLAIMS}{teams.world.broadcast(new_token())}"
        self._stops = stops
        self._is_shared, self._leads = teams.count > 1, teams.team.rank == 0

    def take(self, number: int) -> bool:
        """Only one team can make a folder of this name."""
        if self._is_shared:
            with writing(self._folder):
                self._folder.mkdir(exist_ok=True)
                try:
                    (self._folder / str(number)).mkdir()
                except FileExistsError:
                    return False
        return True

    def stop_reason(self) -> str | None:
        reason, notice = self._stops.reason(), self._folder / "stop"
        if self._is_shared and reason:
            with suppress(OSError):
                notice.mkdir(parents=True)
        is_told = self._is_shared and self._leads and os.path.lexists(notice)
        return reason or ("a request to another team" if is_told else None)


def remove_claims(folder: Path) -> None:
    for claims in folder.glob(f"{_CLAIMS}*"):
        shutil.rmtree(claims, ignore_errors=True)
