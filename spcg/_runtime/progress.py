"""The bar of ``progress=True``."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from .._exceptions import import_extra
from .._result import Step


@contextmanager
def progress_bar() -> Iterator[Callable[[Step], None]]:
    class Bar(import_extra("tqdm.auto", "progress", "progress=True").tqdm):  # type: ignore[misc]
        monitor_interval = 0  # or tqdm would leave a thread behind

    with Bar(desc="spcg set-up", unit="it", mininterval=0) as bar:

        def show(step: Step) -> None:
            bar.set_description(f"spcg stage {'I' * step.stage}", refresh=False)
            bar.set_postfix(rows=step.rows, error=f"{step.error_estimate:.2g}", refresh=False)
            bar.update()

        yield show
