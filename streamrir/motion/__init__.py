"""How an RIR changes as the microphone moves: warps, DTW, transitions, arrivals and routes."""
