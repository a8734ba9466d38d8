import functools
import os
import shutil
import subprocess
from pathlib import Path

import pytest

HERE = Path(__file__).parent


@pytest.fixture(scope="session")
def build(tmp_path_factory):
    """Compiles one of the programs here against the system's libzmq."""
    if not (shutil.which("cc") and os.path.exists("/usr/include/zmq.hpp")):
        pytest.skip("libzmq3-dev and cppzmq-dev are not installed")

    @functools.cache
    def make(name, *flags):
        program = tmp_path_factory.mktemp("built") / Path(name).stem
        compiler = "c++" if name.endswith(".cpp") else "cc"
        words = [compiler, "-o", program, HERE / name, *(flags or ["-lzmq"]), "-pthread", "-ldl"]
        subprocess.run(words, check=True)
        return program

    return make
