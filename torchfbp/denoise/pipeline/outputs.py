"""Where `torchfbp denoise` writes each result. No output replaces an input or another output."""

import os
import zlib
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from torchfbp.io.image_writer import WITH_PAGES, image_format
from torchfbp.io.images import FORMATS, list_images, passed_over

_SAMPLES, _SAMPLE_BYTES = 4, 4096


@dataclass(frozen=True)
class Job:
    source: Path
    target: Path
    inputs: frozenset[tuple[int, int]]  # every input of the call, by device and inode
    targets: frozenset[str] = frozenset()  # the name of every job's target, in lower case
    is_named: bool = False  # the user gave the target's name, and not just its folder

    def description(self) -> str:
        """The same in every process that has this job. Scans often share a name and a size."""
        try:
            with self.source.open("rb") as file:
                size, checksum = file.seek(0, os.SEEK_END), 0
                for number in range(_SAMPLES):
                    file.seek(size * number // _SAMPLES)
                    checksum = zlib.crc32(file.read(_SAMPLE_BYTES), checksum)
        except OSError:
            size = checksum = 0
        return f"{self.source} ({size} bytes, {checksum}) to {self.target}"

    def paths(self, pages: int, extras: list[str]) -> dict[str, list[Path]]:
        """The files for the "image", and for each extra picture, such as "confidence"."""
        one_file = pages == 1 or image_format(self.target) in WITH_PAGES
        numbered = [self.target.with_stem(f"{self.target.stem}-{n + 1}") for n in range(pages)]
        paths = {"image": [self.target] if one_file else numbered}
        ending = "tif" if one_file and pages > 1 else "png"
        for extra in extras:
            # The stem alone would give a.png and a.tif one name.
            names = (f"{p.name.removesuffix('.png')}.{extra}.{ending}" for p in paths["image"])
            paths[extra] = list(map(self.target.with_name, names))
        for path in (path for kind in paths.values() for path in kind):
            if _identity(path) in self.inputs:
                raise ValueError(f"{path}: is an input, and would be lost; choose another output")
            if path != self.target and path.name.casefold() in self.targets:
                raise ValueError(
                    f"{self.source}: its output {path} is that of another image; rename one"
                )
        return paths


def _identity(path: Path) -> tuple[int, int] | None:
    return (path.stat().st_dev, path.stat().st_ino) if path.exists() else None


def plan_outputs(
    given: list[Path], out: str, ending: str | None, notices: list[str]
) -> list[Job | Exception]:
    """A job for each file, or the error that stands in its place. `ending` is that of --format."""
    folder = Path(out)
    is_file = not (folder.is_dir() or out.endswith(("/", os.sep))) and folder.suffix != ""
    is_lone = len(given) == 1 and not given[0].is_dir()
    if is_file and is_lone:
        if FORMATS.get(ending or "") not in (None, image_format(folder)):
            raise ValueError(f"{out}: its ending and --format differ; leave out --format")
        inputs = frozenset(filter(None, [_identity(given[0])]))
        return [Job(given[0], folder, inputs, is_named=True)]
    if folder.is_file() or (is_file and folder.suffix.lower() in FORMATS):
        raise ValueError(f"{out}: a folder or several images need a folder as their output")
    if is_lone and not ending and given[0].suffix.lower() == ".pdf":
        ending = ".png"
        notices.append(f"{given[0]}: its pages go into the folder as PNG; --format pdf keeps a PDF")

    jobs: list[Job | Exception] = []
    sources: list[Path] = []
    for path in dict.fromkeys(given):
        try:
            sources += _files_in(path, folder, notices) if path.is_dir() else [path]
        except (ValueError, OSError) as error:
            jobs.append(error)
    names = _output_names(list(dict.fromkeys(sources)), ending)
    inputs = frozenset(filter(None, map(_identity, sources)))
    targets = frozenset(name.casefold() for name in names.values() if name)
    for source, name in names.items():
        taken = ValueError(f"{source}: its output's name is taken by another image")
        jobs.append(Job(source, folder / name, inputs, targets) if name else taken)
    return jobs


def _files_in(folder: Path, out: Path, notices: list[str]) -> list[Path]:
    files: list[Path] = []
    try:
        files = list_images(folder, with_pdfs=True)
    finally:  # a folder of subfolders holds no image, and this says why
        own = [folder / out.name] if out.resolve().parent == folder.resolve() else []
        notices.extend(filter(None, [passed_over(folder, files + own)]))
    return files


def _output_names(sources: list[Path], ending: str | None) -> dict[Path, str | None]:
    """None where another source has the name already."""
    names: dict[Path, str | None] = {}
    known, taken, other_ending = set(sources), set(), ending or ".png"
    stems = Counter(source.stem.casefold() for source in sources)
    for source in sources:
        suffix = source.suffix.lower()
        keeps_ending = FORMATS.get(suffix, "JPEG") != "JPEG"
        keeps_ending = keeps_ending and (not ending or FORMATS[suffix] == FORMATS[ending])
        name = source.name if keeps_ending else source.stem + other_ending
        # With --format, a.jpg must not get the name that a.tif had in a run before it came.
        is_shared = stems[source.stem.casefold()] > 1 if ending else source.with_name(name) in known
        if name.casefold() in taken or (is_shared and not keeps_ending):
            name = source.name + (suffix if keeps_ending and suffix == ".pdf" else other_ending)
        names[source] = None if name.casefold() in taken else name
        taken.add(name.casefold())
    return names
