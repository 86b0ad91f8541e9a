"""A template folder and a command, with ``{{name}}`` where a run's values go."""

from __future__ import annotations

import hashlib
import math
import os
import re
import shutil
import stat
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path

from dynagp._data._records import LOG, Row
from dynagp._data._variables import as_number
from dynagp._support._atomic import PathLike
from dynagp._support._text import listing
from dynagp.running import _cmd
from dynagp.running._shell import quote_at

_PLACEHOLDER = re.compile(r"\{\{ *([^\W\d][^{}:,;\n\"]*?) *(?::([^{}\n]*?) *)?\}\}")
# Text that means nothing to the shell, and so needs no quoting.
_PLAIN = re.compile(r"[\w.+-]+", re.ASCII)
# Larger files are taken for data, and copied untouched.
_MOST_TEXT_BYTES = 64 << 20
# The width in a Python format, and the type at its end.
_FORMAT = re.compile(r"(?s)(?:(?P<fill>.)?[<>=^])?[-+ ]?z?#?0?(?P<width>\d*)[,_]?(?:\.\d+)?(?P<type>.?)")
# Linux's request for a copy that shares its blocks with the original until either is written.
_FICLONE = 0x40049409


class Recipe:
    """The template is read once, so that editing it does not change runs that are under way."""

    _links: frozenset[str] = frozenset()

    def __init__(self, template: PathLike | None, command: str, link: str | Sequence[str] = ()) -> None:
        if not isinstance(command, str) or not command.strip():
            raise ValueError("the command must be a line for the shell, such as 'sh model.sh'")
        if sys.platform == "win32" and "\n" in command.strip():
            raise ValueError("cmd runs only one line; join the lines by &&, or put them in a .bat file")
        if template is not None and not Path(template).is_dir():
            raise ValueError(f"the template {template} is no folder; put the simulator's files in one")
        self.root, self.command = None if template is None else Path(template).resolve(), command
        self._texts: dict[str, tuple[str, int]] = {}  # with their modes
        self._copies: list[str] = []
        self._folders: list[str] = []
        digest = hashlib.sha256(command.encode())
        for name, path in self._entries():
            digest.update(os.fsencode(f"\0{name}\0"))
            if path.is_dir():
                self._folders.append(name)
                continue
            with path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
            if (text := _text_of(path)) is None:
                self._copies.append(name)
            else:
                self._texts[name] = text, path.stat().st_mode | stat.S_IWUSR
        self.checksum = digest.hexdigest()
        for pattern in [link] if isinstance(link, str) else link:
            within = f"{pattern.rstrip('/')}/*"
            if not (found := {n for n in self._copies if fnmatchcase(n, pattern) or fnmatchcase(n, within)}):
                raise ValueError(
                    f"`link={pattern!r}` matches no file of the template that is free of placeholders; give "
                    "a name or a pattern within the template"
                )
            self._links |= found

    def _entries(self) -> Iterator[tuple[str, Path]]:
        """Links are followed, so that no run writes through one into what all runs share."""
        if self.root is None:
            return
        for parent, folders, files in os.walk(self.root, followlinks=True):
            folders.sort()
            for path in (Path(parent, name) for name in sorted(folders + files)):
                if not (path.is_dir() or path.is_file()) or Path(parent).resolve().is_relative_to(
                    path.resolve()
                ):
                    raise ValueError(f"{path} is a broken or circular link, or a device; remove it")
                if (name := path.relative_to(self.root).as_posix()) != LOG:
                    yield name, path

    @property
    def names(self) -> set[str]:
        """Those that the placeholders use."""
        return {name for _, name, _ in self._placeholders}

    @cached_property
    def _placeholders(self) -> list[tuple[str, str, str]]:
        """Where each stands, its name, and its format."""
        sources = {"the command": self.command} | {f"{self.root}/{n}": t for n, (t, _) in self._texts.items()}
        return [
            (where, name, form)
            for where, text in sources.items()
            for name, form in sorted(set(_PLACEHOLDER.findall(text)))
        ]

    def check_names(self, columns: Sequence[str]) -> list[str]:
        """Fail unless every placeholder is an input. Returns the inputs that none uses."""
        for where, name, _ in self._placeholders:
            if name not in columns and name != "run":
                raise ValueError(
                    f"{where} has {{{{{name}}}}}, but the inputs are {listing(columns, 30)}; correct the "
                    "name, or add that column"
                )
        return [name for name in columns if name not in self.names]

    def check_values(self, rows: Mapping[str, Row], slack: Mapping[str, float] | None = None) -> None:
        """Fail unless every value fits its placeholders, and no format makes two values the same.

        With `slack`, which suits runs that come a few at a time, a format may instead move each by so much.
        """
        for where, name, form in (each for each in self._placeholders if each[2]):
            said, seen = f"{{{{{name}:{form}}}}} in {where}", dict[str, float | str]()
            width = int(parts["width"] or 0) if (parts := _FORMAT.fullmatch(form)) else 0
            for run_id, row in rows.items():
                value, text = row.get(name, run_id), _written({"run": run_id} | row, name, form)
                if 0 < width < len(text):
                    raise ValueError(f"{said} is too narrow for {text} in run {run_id}; widen it")
                if slack is None or isinstance(value, str):
                    if (other := seen.setdefault(text, value)) != value and not _are_alike(other, value):
                        both = f"both {other!r} and {value!r}"
                        raise ValueError(f"{said} writes {both} as {text.strip()}; give it more digits")
                elif abs(float(_as_read(value, form)) - value) > slack.get(name, 0):
                    raise ValueError(f"{said} writes {value!r} as {text.strip()}; give it more digits")
        for run_id, row in rows.items():
            self.shell_line(run_id, self.as_read(row))

    def as_read(self, row: Row) -> Row:
        """The values that the simulator gets. One that a format rounds is rounded in all its places."""
        values = dict(row)
        # Rounding by a second format can undo the work of the first.
        for _, name, form in 2 * self._placeholders:
            if form and name in values:
                values[name] = _as_read(values[name], form)
        return values

    def write(self, folder: Path, run_id: str, row: Row) -> None:
        values = {"run": run_id} | row
        for name in ["", *self._folders]:
            (folder / name).mkdir()
        for name in self._copies:
            (_link if name in self._links else _clone)(f"{self.root}/{name}", folder / name)
        for name, (text, mode) in self._texts.items():
            filled = _PLACEHOLDER.sub(lambda match: _written(values, match[1], match[2]), text)
            (folder / name).write_bytes(filled.encode(errors="surrogateescape"))
            (folder / name).chmod(mode)

    def shell_line(self, run_id: str, row: Row) -> tuple[str, dict[str, str]]:
        """The command, and its environment. For sh, text goes through a variable, which it does not parse."""
        values, variables = {"run": run_id} | row, dict[str, str]()

        def filled(match: re.Match[str]) -> str:
            if _PLAIN.fullmatch(text := _written(values, match[1], match[2])):
                return text
            if sys.platform == "win32":
                if (safe := _cmd.written(self.command, match.start(), text)) is not None:
                    return safe
            elif (quote := quote_at(self.command, match.start())) is not None:
                variables[name := f"DYNAGP_VALUE_{len(variables)}"] = text
                return f'{quote}"${{{name}}}"{quote}'
            raise ValueError(
                f"in run {run_id!r}, {match[1]} is {text!r}, which the command would change or run as "
                f"code; put {match[0]} in a file of the template instead"
            )

        return _PLACEHOLDER.sub(filled, self.command), variables


def _link(source: str, target: Path) -> None:
    """Windows allows symbolic links only to some users, and hard ones only within a drive.

    A hard link to a file that is read-only could not be removed there.
    """
    for make in (os.symlink, os.link) if Path(source).stat().st_mode & stat.S_IWUSR else (os.symlink,):
        with suppress(OSError):
            make(source, target)
        if target.exists():
            return
    _clone(source, target)


def _clone(source: str, target: Path) -> None:
    """A copy, which takes no room where the file system can share its blocks."""
    if sys.platform == "linux":
        import fcntl

        with suppress(OSError), Path(source).open("rb") as original, target.open("wb") as copy:
            fcntl.ioctl(copy, _FICLONE, original.fileno())
            shutil.copymode(source, target)
            return
    shutil.copy(source, target)


def _are_alike(one: float | str, other: float | str) -> bool:
    """Such as 0.3 and 0.1 + 0.2."""
    return not (isinstance(one, str) or isinstance(other, str)) and math.isclose(one, other, rel_tol=1e-12)


def _as_read(value: float | str, form: str) -> float | str:
    """The value that a simulator takes from the text in this format."""
    parts = _FORMAT.fullmatch(form)
    if parts is None or parts["type"] in tuple("bcdoxXn"):
        return value
    if isinstance(value, str):
        return format(value, form[form.rfind(".") :]) if re.search(r"\.\d+s?$", form) else value
    # Padding and the marks between thousands do not change the digits.
    text = format(value, "".join(re.findall(r"\.\d+(?=.?$)", form)) + parts["type"])
    read = float(f"{text[:-1]}e-2" if text.endswith("%") else text)
    return value if read == value else type(value)(read)


def _text_of(path: Path) -> str | None:
    """The text of a file that has placeholders, in any encoding that extends ASCII."""
    if path.stat().st_size > _MOST_TEXT_BYTES or b"{{" not in (raw := path.read_bytes()):
        return None
    text = raw.decode(errors="surrogateescape")
    is_binary = re.search(rb"[\0-\x08\x0e-\x19]", raw) is not None
    return None if is_binary or not _PLACEHOLDER.search(text) else text


def _written(values: Row, name: str, form: str | None) -> str:
    value = values[name]
    try:
        if isinstance(value, str) and form and form[-1] in "deEfFgG%" and math.isfinite(as_number(value)):
            value = as_number(value)
        if form and form.endswith("d") and float(value).is_integer():
            value = int(value)
        return format(value, form) if form else str(value)
    except ValueError:
        raise ValueError(
            f"{name} is {values[name]!r} in run {values['run']}, which does not suit the format {form!r}; "
            "write one such as .6e for numbers, or d for whole numbers"
        ) from None
