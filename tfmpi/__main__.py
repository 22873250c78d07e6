import sys

from tfmpi.cli import main

sys.exit(main())
