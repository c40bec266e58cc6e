"""The files that each release wrote."""

import shutil
import tarfile
from pathlib import Path


def copy_of(release, once, folder):
    """The archive is unpacked once for all tests, and each gets a copy to change."""

    def unpack(target):
        with tarfile.open(Path(__file__).parent / "release" / f"{release}.tar.xz") as archive:
            archive.extractall(target, filter="data")

    return shutil.copytree(once(release, unpack), folder / "stored")
