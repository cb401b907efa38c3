"""The version, in the one place that states it."""

import time

VERSION = "0.6.0"
IMPORTED = time.time()  # a source file that is newer may not be the code that is running
