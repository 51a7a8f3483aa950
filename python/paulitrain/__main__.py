import sys

from paulitrain.cli.main import main

sys.exit(main())
