import pytest

from kaldipy.vosk import Model


@pytest.fixture(scope="session")
def model(live_model):
    """The synthetic language's speaker-adaptive GMM, as Vosk's Model."""
    return Model(live_model)


@pytest.fixture(scope="session", params=["live_model", "vosk_folder", "vosk_lookahead_folder"])
def any_model(request):
    """Each kind in turn: that GMM, and a network with a static and a look-ahead graph."""
    return Model(request.getfixturevalue(request.param))
