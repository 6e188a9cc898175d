import pytest

from tests.nnet.made_up import write_description


@pytest.fixture(scope="module")
def described(tmp_path_factory):
    """A model's folder with no weights, which is all that decoding needs."""
    return write_description(tmp_path_factory.mktemp("ctc model"))
