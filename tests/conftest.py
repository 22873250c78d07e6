import warnings

import pytest
from hypothesis import settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=150, database=None
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def compiled_kernels():
    """After a change to them, so that no test meets the message and the wait."""
    from tfmpi.linalg.factorization import compile_kernels
    from tfmpi.linalg.kernels import joins

    compile_kernels()
    joins.compile_kernels()


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def cli(capsys):
    """Runs a command in this process, and gives its exit code and all that it printed."""
    from tfmpi.cli import main

    def run(*arguments):
        try:
            # The command prints its warnings, and tests read them there.
            with warnings.catch_warnings(action="always", category=UserWarning):
                code = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
        return code, "".join(capsys.readouterr())

    return run
