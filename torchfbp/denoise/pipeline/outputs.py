"""Where `torchfbp denoise` writes each result. No output replaces an input or another output."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from torchfbp.io.image_writer import MULTI_PAGE_FORMATS, image_format
from torchfbp.io.images import FORMATS, list_images, size_and_checksum, skipped_files_warning

# Inputs in these formats give a PNG, as their own format would spoil the result.
_UNFIT_FORMATS = {"scans": ("JPEG",), "photo": ("JPEG", "GIF"), "labels": ("JPEG",)}


@dataclass(frozen=True)
class Job:
    source: Path
    target: Path
    inputs: frozenset[tuple[int, int]]  # every input of the call, by device and inode
    targets: frozenset[str] = frozenset()  # the name of every job's target, in lower case
    is_named: bool = False  # the user gave the target's name, and not just its folder
    keeps_levels: bool = False  # the result is a photograph or a label map, not black and white

    def description(self) -> str:
        """Identify the job across processes, by checksum too: scans often share name and size."""
        size, checksum = size_and_checksum(self.source)
        return f"{self.source} ({size} bytes, {checksum}) to {self.target}"

    def paths(self, pages: int, extras: list[str]) -> dict[str, list[Path]]:
        """Return the paths for the "image", and for each extra picture, such as "confidence"."""
        one_file = pages == 1 or image_format(self.target) in MULTI_PAGE_FORMATS
        numbered = [self.target.with_stem(f"{self.target.stem}-{n + 1}") for n in range(pages)]
        paths = {"image": [self.target] if one_file else numbered}
        for extra in extras:
            # The ends of an interval have the image's own depth, which may need a TIFF.
            is_deep = extra in ("lower", "upper") and image_format(self.target) == "TIFF"
            extension = "tif" if is_deep or (one_file and pages > 1) else "png"
            # The stem alone would give a.png and a.tif the same name.
            names = (f"{p.name.removesuffix('.png')}.{extra}.{extension}" for p in paths["image"])
            paths[extra] = list(map(self.target.with_name, names))
        for path in (path for kind in paths.values() for path in kind):
            if _file_id(path) in self.inputs:
                raise ValueError(f"{path}: is an input, and would be lost; choose another output")
            if path != self.target and path.name.casefold() in self.targets:
                raise ValueError(
                    f"{self.source}: {path} is also the output of another image; rename one"
                )
        return paths


def _file_id(path: Path) -> tuple[int, int] | None:
    return (path.stat().st_dev, path.stat().st_ino) if path.exists() else None


def plan_outputs(
    given: list[Path],
    out: str,
    extension: str | None,
    notices: list[str],
    kind: str = "scans",
    masks: Sequence[Path] = (),
) -> list[Job | Exception]:
    """Return one job per file, or the error that prevents it. `extension` comes from --format.

    `kind` is "scans", "photo" or "labels". `masks` are further inputs, which must not be replaced.
    """
    folder = Path(out)
    is_file = not (folder.is_dir() or out.endswith(("/", os.sep))) and folder.suffix != ""
    is_single = len(given) == 1 and not given[0].is_dir()
    if is_file and is_single:
        if FORMATS.get(extension or "") not in (None, image_format(folder)):
            raise ValueError(f"{out}: its extension and --format differ; leave out --format")
        inputs = frozenset(filter(None, map(_file_id, [*given, *masks])))
        return [Job(given[0], folder, inputs, is_named=True, keeps_levels=kind != "scans")]
    if folder.is_file() or (is_file and folder.suffix.lower() in FORMATS):
        raise ValueError(f"{out}: a folder or several images need a folder as their output")
    if is_single and not extension and given[0].suffix.lower() == ".pdf":
        extension = ".png"
        notices.append(f"{given[0]}: its pages go into the folder as PNG; --format pdf keeps a PDF")

    jobs: list[Job | Exception] = []
    sources: list[Path] = []
    for path in dict.fromkeys(given):
        try:
            sources += _files_in(path, folder, notices) if path.is_dir() else [path]
        except (ValueError, OSError) as error:
            jobs.append(error)
    names = _output_names(list(dict.fromkeys(sources)), extension, _UNFIT_FORMATS[kind])
    inputs = frozenset(filter(None, map(_file_id, [*sources, *masks])))
    targets = frozenset(name.casefold() for name in names.values() if name)
    for source, name in names.items():
        taken = ValueError(f"{source}: its output's name is taken by another image")
        job = name and Job(source, folder / name, inputs, targets, keeps_levels=kind != "scans")
        jobs.append(job or taken)
    return jobs


def _files_in(folder: Path, out: Path, notices: list[str]) -> list[Path]:
    files: list[Path] = []
    try:
        files = list_images(folder, with_pdfs=True)
    finally:  # also when no image is found, since the notice may explain why
        output_subfolder = [folder / out.name] if out.resolve().parent == folder.resolve() else []
        notices.extend(filter(None, [skipped_files_warning(folder, files + output_subfolder)]))
    return files


def _output_names(
    sources: list[Path], extension: str | None, unfit: tuple[str, ...]
) -> dict[Path, str | None]:
    """Map each source to its output's name, or to None if another source has taken that name."""
    names: dict[Path, str | None] = {}
    known, taken, new_extension = set(sources), set(), extension or ".png"
    stems = Counter(source.stem.casefold() for source in sources)
    for source in sources:
        suffix = source.suffix.lower()
        kind = FORMATS.get(suffix, "JPEG")
        keeps_extension = kind not in unfit and (not extension or kind == FORMATS[extension])
        name = source.name if keeps_extension else source.stem + new_extension
        # With --format, a newly added a.jpg must not take the name that a.tif had in a past run.
        shares_stem = stems[source.stem.casefold()] > 1
        is_shared = shares_stem if extension else source.with_name(name) in known
        if name.casefold() in taken or (is_shared and not keeps_extension):
            name = source.name + (suffix if keeps_extension and suffix == ".pdf" else new_extension)
        names[source] = None if name.casefold() in taken else name
        taken.add(name.casefold())
    return names
