import sys

from ictal.cli import main

sys.exit(main())
