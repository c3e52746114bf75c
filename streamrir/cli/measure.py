from typing import Annotated

from typer import Option

from streamrir.cli import options, report
from streamrir.settings import DEFAULT_LEVEL_DB


def measure(
    output: options.WavOutput,
    device: options.Device = None,
    output_device: options.OutputDevice = None,
    mic_channel: options.MicChannels = None,
    output_channel: options.OutputChannels = None,
    loudspeaker_channel: options.LoudspeakerChannels = None,
    loopback_channel: Annotated[
        int | None, Option(metavar="N", help="An input wired to the output; gives the true time origin.")
    ] = None,
    distance: Annotated[
        float | None,
        Option(metavar="M", help="Without a loopback: from the first loudspeaker to the first microphone."),
    ] = None,
    duration: Annotated[float, Option(metavar="S", help="The sweep's length; longer gives less noise.")] = 2.0,
    length: Annotated[float, Option(metavar="S", help="The RIR's length.")] = 0.5,
    level: options.Level = DEFAULT_LEVEL_DB,
    blocksize: options.Blocksize = 0,
    device_samplerate: options.DeviceSamplerate = None,
    force: options.Force = False,
) -> None:
    """Measure a static RIR with a sweep; several loudspeakers take turns."""
    from streamrir.files.output import check_output, write_wav
    from streamrir.live import sweep
    from streamrir.live.devices import Wiring

    inputs = options.channels("--mic-channel", mic_channel) or [1]
    inputs += [] if loopback_channel is None else [loopback_channel]
    own = options.channels("--loudspeaker-channel", loudspeaker_channel)
    outputs = options.channels("--output-channel", output_channel) or ([] if own else [1])
    wiring = Wiring(device, output_device, inputs, outputs, blocksize, device_samplerate, own)
    check_output(output, force)
    result = sweep.measure(
        wiring,
        has_loopback=loopback_channel is not None,
        sweep_s=duration,
        rir_s=length,
        level_db=level,
        distance_m=distance,
    )
    write_wav(output, result.rir, result.samplerate)
    report.warn(result.warnings)
    snr = ", ".join(f"{value:.0f}" for value in result.snr_db.clip(min=-99))
    print(f"Wrote {output}: {len(result.rir)} taps at {result.samplerate} Hz, SNR {snr} dB.\n{result.origin}")


def devices() -> None:
    """List the audio devices."""
    from streamrir.live.devices import list_devices

    found = list_devices()
    print(f"{'No.':>3}  {'In':>3}  {'Out':>3}  {'Rate (Hz)':>9}  Name")
    for each in found:
        print(f"{each.number:3}  {each.inputs:3}  {each.outputs:3}  {each.samplerate:9}  {each.label}")
