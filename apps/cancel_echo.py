"""Cancel echo 10 ms at a time, as a call would. Both files must have the same rate.

python apps/cancel_echo.py FEED MIC OUTPUT
"""

import sys

import soundfile

import streamrir

if len(sys.argv) != 4:
    sys.exit(__doc__)

with soundfile.SoundFile(sys.argv[1]) as feed, soundfile.SoundFile(sys.argv[2]) as mic:
    if feed.samplerate != mic.samplerate:
        sys.exit("The rates differ; `streamrir cancel` resamples for you.")
    canceller = streamrir.EchoCanceller(mic.samplerate)
    with soundfile.SoundFile(sys.argv[3], "x", mic.samplerate, mic.channels, "FLOAT") as output:
        for heard in mic.blocks(mic.samplerate // 100):
            output.write(canceller.process(feed.read(len(heard), fill_value=0), heard))
        output.write(canceller.flush())

delay_s = canceller.status.delay_s
found = "No echo was found" if delay_s is None else f"The echo comes {1000 * delay_s:.1f} ms after the feed"
print(f"{found}; the output is {canceller.latency} samples late.")
