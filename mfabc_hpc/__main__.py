import sys

from mfabc_hpc.cli.main import main

sys.exit(main())
