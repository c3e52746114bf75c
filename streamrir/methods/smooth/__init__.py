"""The RIR as a field in narrow bands, estimated from the audio on both sides of each moment."""
