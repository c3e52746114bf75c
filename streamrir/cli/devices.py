def devices() -> None:
    """List the audio devices."""
    from streamrir.live.devices import list_devices

    found = list_devices()
    print(f"{'No.':>3}  {'In':>3}  {'Out':>3}  {'Rate (Hz)':>9}  Name")
    for each in found:
        print(f"{each.number:3}  {each.inputs:3}  {each.outputs:3}  {each.samplerate:9}  {each.label}")
