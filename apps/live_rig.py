"""Track a microphone through a sound card, and print where its direct sound is.

python apps/live_rig.py RUN [--device NAME] [--route CSV] [--seconds S]
"""

import argparse

import streamrir

SOUND_SPEED_M_S = 343

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("run")
parser.add_argument("--device")
parser.add_argument("--route")
parser.add_argument("--seconds", type=float, default=10)
arguments = parser.parse_args()

route = streamrir.read_route(arguments.route) if arguments.route else None
with streamrir.LiveRig(arguments.run, device=arguments.device, route=route, duration_s=arguments.seconds) as rig:
    while not rig.wait(0.5):
        estimate = rig.estimates.latest()
        if estimate and (arrivals := estimate.arrivals(floor_db=-12)):
            direct = arrivals[0]
            print(
                f"{estimate.time_s:5.1f} s: direct sound at {1000 * direct.time_s:.2f} ms, "
                f"receding at {direct.delay_rate * SOUND_SPEED_M_S:+.2f} m/s, "
                f"echo reduction {estimate.echo_reduction_db[0]:.0f} dB"
            )
for warning in rig.warnings:
    print("warning:", warning)
