"""Files that know which argument they were, so that an error can name the flag for that one alone."""

from dynagp.io import File


class _X(File):
    side = "x"


class _Y(File):
    side = "y"


SIDES: dict[str, type[File]] = {"": File, "x": _X, "y": _Y}
