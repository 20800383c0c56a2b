import pytest

from network.auditory.sound import Sound, load_sound


@pytest.fixture(scope="session")
def speech():
    """The first words of the embedded clip."""
    clip = load_sound()
    return Sound(clip.samples[: round(0.8 * clip.rate)], clip.rate, "words")
