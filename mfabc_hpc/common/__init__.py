"""What every other folder uses: wording, limits, random streams and checks of arguments."""
