"""Make a conda environment with py-rattler: rattler_create.py PREFIX CHANNEL SPEC..."""

import asyncio
import os
import sys

import rattler


async def create(prefix: str, channel: str, *specs: str) -> None:
    machine = rattler.VirtualPackage.detect()
    records = await rattler.solve([channel], specs, virtual_packages=machine)
    await rattler.install(records, prefix, show_progress=False)


try:
    asyncio.run(create(*sys.argv[1:]))
except Exception as error:
    sys.exit(f"py-rattler failed: {error}")
os._exit(0)  # rattler's threads can outlive the interpreter, and then crash it.
