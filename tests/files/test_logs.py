"""Logs as trackers and turntables write them."""

import numpy as np
import pytest

from streamrir import read_route

TIMES_S = np.arange(5) / 100
PLACES_M = np.array([1.25, -0.5, 0.75]) + np.outer(TIMES_S, [0.5, 0.2, -0.1])


def rows(form, scale=1.0, first_frame=0):
    return "".join(
        form.format(frame=first_frame + at, t=TIMES_S[at], ns=1700000000_000000000 + at * 10**7, x=x, y=y, z=z) + "\n"
        for at, (x, y, z) in enumerate((scale * PLACES_M).round(6))
    )


MOTIVE = (
    "Format Version,1.23,Take Name,scan,Take Notes,,Capture Frame Rate,100.000000,Rotation Type,Quaternion,"
    "Length Units,Centimeters,Coordinate Space,Global\n\n"
    ",Type" + ",Rigid Body" * 8 + ",Rigid Body Marker" * 3 + ",Marker" * 3 + "\n"
    ",Name" + ",mic" * 8 + ",mic:Marker1" * 6 + "\n"
    ",ID" + ',"0A"' * 14 + "\n"
    "," + ",Rotation" * 4 + ",Position" * 3 + ",Mean Marker Error" + ",Position" * 6 + "\n"
    "Frame,Time (Seconds),X,Y,Z,W,X,Y,Z,,X,Y,Z,X,Y,Z\n"
) + rows("{frame},{t:.6f},0.1,0.2,0.3,0.927,{x},{y},{z},0.02,1,2,3,4,5,6", 100)
VICON = (
    "Objects\n100\n,,Global Angle boom:boom,,,,,,Global Angle mic:mic,,,,,\n"
    "Frame,Sub Frame,RX,RY,RZ,TX,TY,TZ,RX,RY,RZ,TX,TY,TZ\n,,rad,rad,rad,mm,mm,mm,rad,rad,rad,mm,mm,mm\n"
) + rows("{frame},0,0,0,0,7,8,9,0.1,0.2,0.3,{x},{y},{z}", 1000, 1)
NEXUS = (
    "Devices\n1000\n,,Plate - Force,,\nFrame,Sub Frame,Fx,Fy,Fz\n,,N,N,N\n1,0,1,2,3\n1,1,1,2,3\n\n"
    "paths\n100\n,,rig:mic,,\nFrame,Sub Frame,X,Y,Z\n,,mm,mm,mm\n"
) + rows("{frame},0,{x},{y},{z}", 1000, 1)
QUALISYS = (
    "NO_OF_FRAMES\t5\nNO_OF_CAMERAS\t8\nNO_OF_BODIES\t1\nFREQUENCY\t100\nDATA_INCLUDED\t6D\nBODY_NAMES\tmic stand\n\n"
)
QUALISYS_6D = (QUALISYS + "Frame\tTime\tmic stand X\tY\tZ\tRoll\tPitch\tYaw\tResidual\t\n") + rows(
    "{frame}\t{t:.5f}\t{x}\t{y}\t{z}\t1\t2\t3\t0.4\t", 1000, 1
)
ROS = "%time,field.header.seq,field.header.stamp,field.header.frame_id," + ",".join(
    [*(f"field.pose.position.{each}" for each in "xyz"), *(f"field.pose.orientation.{each}" for each in "xyzw")]
)
TF = "%time,field.header.stamp,field.child_frame_id," + ",".join(
    f"field.transform.translation.{each}" for each in "xyz"
)
LOGS = {
    "motive": (MOTIVE, None),
    "motive from a german spreadsheet": (MOTIVE.replace(",", ";").replace(".", ","), None),
    "vicon tracker": (VICON, "MIC"),
    "vicon nexus": (NEXUS + "\n", None),
    "qualisys": (QUALISYS_6D, None),
    "qualisys markers, with no times": (
        QUALISYS + "a X\ta Y\ta Z\tb X\tb Y\tb Z\n" + rows("1\t2\t3\t{x}\t{y}\t{z}", 1000),
        "b",
    ),
    "tum": ("# ground truth\n# timestamp tx ty tz qx qy qz qw\n" + rows("{t} {x} {y} {z} 0 0.6 0 0.8"), None),
    "tum with no header": (rows("1305031102.{frame:02d} {x} {y} {z} 0 0.6 0 0.8"), None),
    "ros": (ROS + "\n" + rows("1700000001000000000,{frame},{ns},world,{x},{y},{z},0,0,0,1"), None),
    "ros transforms": (TF + "\n" + rows("{ns},{ns},base,0,0,0\n{ns},0,mic,{x},{y},{z}"), "mic"),
    "names before the axes": ("Frame\tTime\tM1 X\tM1 Y\tM1 Z\n" + rows("{frame}\t{t}\t{x}\t{y}\t{z}"), None),
    "and their units": ("Time,a X (mm),b X (mm),b Y (mm),b Z (mm),Speed X\n" + rows("{t},0,{x},{y},{z},3", 1000), "b"),
    "a unit in the title": ("Length Units,Centimeters\ntime,x,y,z\n" + rows("{t},{x},{y},{z}", 100), None),
    "motive's, cut down": (MOTIVE.partition("\n")[0] + "\nFrame,Time,X,Y,Z\n" + rows("1,{t},{x},{y},{z}", 100), None),
    "under many blank lines": ("\n" * 60 + "Time,12:00,Angle,5\n7\ntime x y z\n" + rows("{t} {x} {y} {z}"), None),
    "in words": ("# Rail 2, all values in mm\ntime x y z\n" + rows("{t} {x} {y} {z}", 1000), None),
    "which a heading outranks": ("units: mm\ntime,x_m,y_m,z_m\n" + rows("{t},{x},{y},{z}"), None),
    "a title that gives none": ("Unit 3, in room B\ntime,x,y,z,angle\n" + rows("{t},{x},{y},{z},5"), None),
}


def read(tmp_path, text, encoding="utf-8", **options):
    (tmp_path / "log.txt").write_bytes(text.encode(encoding))
    return read_route(tmp_path / "log.txt", **options)


@pytest.mark.parametrize(("newline", "encoding"), [("\n", "utf-8"), ("\r\n", "utf-8-sig"), ("\r\n", "utf-16")])
def test_each_trackers_export_gives_the_same_route(tmp_path, newline, encoding):
    for name, (text, body) in LOGS.items():
        route = read(tmp_path, text.replace("\n", newline), encoding, body=body)
        np.testing.assert_allclose(route.times_s, TIMES_S, atol=1e-6, err_msg=name)
        np.testing.assert_allclose(route.positions_m, PLACES_M, atol=1e-6, err_msg=name)


@pytest.mark.parametrize(
    ("text", "seen", "lost"),
    [
        (QUALISYS_6D, "1260.0\t-496.0\t748.0", "0.000\t0.000\t0.000"),
        (QUALISYS_6D, "1260.0\t-496.0\t748.0", "NULL\tNULL\tNULL"),
        (MOTIVE, "126.0,-49.6,74.8", ",,"),
    ],
)
def test_a_body_that_was_lost_lies_between_its_neighbours(tmp_path, text, seen, lost):
    assert seen in text
    np.testing.assert_allclose(read(tmp_path, text.replace(seen, lost)).positions_m, PLACES_M, atol=1e-6)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (VICON, "'Global Angle boom:boom', 'Global Angle mic:mic'. Say which one is the microphone with --body"),
        ("Time,a X,b X\n0,0,0\n1,0.1,0.2\n", "--body"),
        (MOTIVE[MOTIVE.index("Frame,Time") :], "which columns are positions"),
        (MOTIVE.replace("Length Units,Centimeters,", ""), "gives no unit"),
        (MOTIVE.replace("126.0", "12b"), "line 10: x"),
        (QUALISYS + "1\t0.0\t1\t2\t3\n", "no column headers"),
        ("Length Units,Furlongs\ntime,x\n0,0\n1,0.1\n", "Furlongs"),
        ("units: mm\npositions in cm\ntime,x\n0,0\n1,0.1\n", "unit in the headings"),
        ("time,angle\n0,0\n1,3\n", "azimuth_deg or azimuth_rad"),
        ("0 1 2 3 4 5 6 7\n1 1 2 3 4 5 6 7\n", "no header"),
    ],
    ids=lambda each: each[-20:],
)
def test_what_would_be_a_guess_is_refused(tmp_path, text, words):
    with pytest.raises(ValueError, match=words):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("header", "scale", "unit"),
    [
        ("time_s,azimuth_deg", 1, ""),
        ("Time (s),Position (°)", 1, ""),
        ("t,Angle [rad]", np.pi / 180, ""),
        ("time,turntable", 1, ""),
        ("time,position\ns,deg", 1, ""),
        ("time,angle", 1, "°"),
    ],
)
def test_a_turntables_angles_are_read_through_their_wrap(tmp_path, header, scale, unit):
    turned_deg = 300 + 7.0 * np.arange(80)
    body = "".join(f"{at / 10},{scale * (each % 360)}{unit}\n" for at, each in enumerate(turned_deg))
    route = read(tmp_path, f"{header}\n{body}")
    np.testing.assert_allclose(route.azimuths_deg, turned_deg)
    assert route.positions_m is None
