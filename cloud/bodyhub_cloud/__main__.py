import sys

from bodyhub_cloud.cli import main

sys.exit(main())
