"""The columns of a table of poses, and the other names that they go by."""

MATRIX = tuple(f"r{row}{col}" for row in "123" for col in "123")
QUATERNION = ("qw", "qx", "qy", "qz")
POSITION = ("x", "y", "z")
TRANSLATION = ("tx", "ty", "tz")
GEODETIC = ("lat", "lon", "alt")
SUN = ("sun_x", "sun_y", "sun_z")
DISTORTION = ("k1", "k2", "k3", "k4", "k5", "k6", "p1", "p2")

_POSITION_PREFIXES = ("pos_", "position_", "p", "ecef_", "cam_", "camera_")

COLUMNS: dict[str, tuple[str, ...]] = {
    "file": ("filename", "file_path", "path", "image", "image_name", "image_file", "image_path", "photo"),
    "name": ("label", "frame"),
    "time": ("timestamp", "datetime", "t", "utc", "date_obs", "unix_time", "jd", "mjd"),
    "date": (),
    "exposure": ("exposure_time", "exptime"),
    "sensor": ("camera", "camera_id"),
    "band": (),
    "flat": (),
    "mask": (),
    **{axis: tuple(each + axis for each in _POSITION_PREFIXES) for axis in POSITION},
    **{name: (f"t{index}",) for index, name in enumerate(TRANSLATION, 1)},
    "lat": ("latitude",),
    "lon": ("longitude", "long", "lng"),
    "alt": ("altitude", "ellipsoidal_height"),
    **{name: (f"quat_{name[1]}", f"quaternion_{name[1]}", f"q{i}") for i, name in enumerate(QUATERNION)},
    # r00 to r22 are renumbered once it is clear that the table counts from 0.
    **dict.fromkeys((*MATRIX, "r00", "r01", "r02", "r10", "r20"), ()),
    "model": ("camera_model",),
    "fx": ("f", "focal", "focal_length", "focal_x", "focal_length_x", "fl_x", "k11"),
    "fy": ("focal_y", "focal_length_y", "fl_y", "k22"),
    "cx": ("principal_x", "principal_point_x", "ppx", "u0", "k13"),
    "cy": ("principal_y", "principal_point_y", "ppy", "v0", "k23"),
    "skew": ("k12",),
    "fov": ("fov_x", "hfov"),
    "pixel_size": ("pixel_pitch",),
    "width": ("image_width",),
    "height": ("image_height",),
    **dict.fromkeys((*DISTORTION, *SUN), ()),
}
