"""Vosk's API and vosk-server's protocol, over every streaming kind of model."""
