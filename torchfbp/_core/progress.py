"""A progress bar that appears only once a job has run for a few seconds."""

from tqdm.auto import tqdm

_QUIET_SECONDS = 3


def progress_bar(title: str, total: int, unit: str, shown: bool) -> tqdm:
    return tqdm(
        desc=title,
        total=total,
        unit=unit,
        unit_scale=total > 9999,
        disable=not shown,
        delay=_QUIET_SECONDS,
        mininterval=1,
        leave=False,
    )
