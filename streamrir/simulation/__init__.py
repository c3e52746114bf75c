"""An image-source simulator for a microphone that moves through a shoebox room."""

from streamrir.simulation.room import Room, straight_path, white_noise

__all__ = ["Room", "straight_path", "white_noise"]
