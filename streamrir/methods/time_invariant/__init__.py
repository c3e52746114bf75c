"""The one RIR of a still microphone."""
