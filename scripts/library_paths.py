"""Print the folders from which this interpreter imports packages, for another's .pth file.

This checkout is left out. So is the standard library, since pip drops all that a .pth file names
when it builds.
"""

import os
import sys
import sysconfig

standard = sysconfig.get_path("stdlib")
scripts = os.path.dirname(os.path.realpath(__file__))
own = {scripts, os.path.dirname(scripts), standard, os.path.join(standard, "lib-dynload")}
print(*(path for path in sys.path if os.path.isdir(path) and path not in own), sep="\n")
