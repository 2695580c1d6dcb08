"""A progress bar on stderr, for a terminal or a notebook."""

from typing import Self

from tqdm import tqdm


class ProgressBar:
    def __init__(self, shown: bool = True) -> None:
        # Units differ too much between stages for their rate to say anything.
        form = "{n_fmt}/{total_fmt} |{bar:25}| {elapsed} {desc}"
        self._bar = tqdm(total=1, disable=not shown, bar_format=form, mininterval=0.2, miniters=0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()

    def show(self, done: int, total: int, doing: str = "") -> None:
        self._bar.total, self._bar.desc = total, doing
        self._bar.update(done - self._bar.n)
