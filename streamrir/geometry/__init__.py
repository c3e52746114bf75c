"""The microphone's path, the image sources and the walls, from the sound and any log. Start at `reconstruction`."""
