import sys

from fpcore.cli import main

sys.exit(main())
