"""The live window, as a program of its own, whose arguments are the sample rate, the taps and the loudspeakers.

It reads float32 RIRs from standard input and ends with it. Drawing holds Python's interpreter lock for
tens of milliseconds, which in the recording process would starve the audio callback.
"""

import sys
import threading
from collections import deque

import matplotlib
import numpy as np
from matplotlib import pyplot

from streamrir.dsp.signals import TINY, Array
from streamrir.plots.common import RANGE_DB, STYLE, draw_history, levels_db, new_figure
from streamrir.report.errors import InputError
from streamrir.settings import block_frames

HISTORY_S = 5.0
REDRAW_S = 0.1
HEADROOM = 1.3  # the amplitude axis changes only when the peak leaves it, or shrinks to a third of it


def show(samplerate: int, taps: int, loudspeakers: int) -> None:
    columns = round(HISTORY_S * samplerate / block_frames(samplerate))
    incoming: deque[Array] = deque(maxlen=columns)

    def read() -> None:
        while len(data := sys.stdin.buffer.read(size := 4 * loudspeakers * taps)) == size:
            incoming.append(np.frombuffer(data, np.float32).reshape(loudspeakers, taps))

    reader = threading.Thread(target=read, daemon=True)
    figure = new_figure(9, 6, window=True)
    reader.start()
    figure.suptitle("streamrir live")
    now, past = figure.subplots(2, height_ratios=[1, 2])
    length_ms = 1000 * taps / samplerate
    lines = now.plot(np.arange(taps) * 1000 / samplerate, np.zeros((taps, loudspeakers)), linewidth=0.9)
    if loudspeakers > 1:
        now.legend(lines, map(str, range(1, loudspeakers + 1)), title="Loudspeaker", ncols=4, loc="upper right")
    now.set(xlabel="Arrival time after tap 0 (ms)", ylabel="Amplitude", xlim=(0, length_ms))
    history = np.full((columns, taps), -10 * RANGE_DB)
    image = draw_history(past, history, (-HISTORY_S, 0, 0, length_ms), 0)
    figure.colorbar(image, ax=past, label="Envelope (dB re peak)", pad=0.015)
    past.set_xlabel("Time from now (s)")
    pyplot.show(block=False)

    while reader.is_alive() and pyplot.get_fignums():
        if rirs := [incoming.popleft() for _ in range(len(incoming))]:
            newest_db = np.max([levels_db(each) for each in np.stack(rirs, axis=1)], axis=0)
            history = np.concatenate([history, newest_db])[-columns:]
            image.set_data(history.T - history[-1].max())
            for line, rir in zip(lines, rirs[-1], strict=True):
                line.set_ydata(rir)
            peak = float(np.abs(rirs[-1]).max()) + TINY
            if not now.get_ylim()[1] / 3 < peak < now.get_ylim()[1]:
                now.set_ylim(-HEADROOM * peak, HEADROOM * peak)
            figure.canvas.draw_idle()
        figure.canvas.start_event_loop(REDRAW_S)


def main() -> None:
    try:
        with matplotlib.rc_context(STYLE):
            show(*map(int, sys.argv[1:]))
    except InputError:
        sys.exit("warning: --plot needs a display and Tk or Qt; the run goes on without it.")
