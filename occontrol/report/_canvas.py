"""What a figure is drawn on, and how it is made, shown and saved."""

import io
import logging
import math
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from string import ascii_lowercase
from typing import Any, NamedTuple

import numpy as np

from occontrol.files._files import FilePath, as_path, write_bytes
from occontrol.problem._errors import InputError

from ._labels import Naming, plain
from ._png import png
from ._style import journal_style, setting

FORMATS = ("png", "pdf", "svg")

_HEIGHTS = {1: 2.5, 2: 1.75, 3: 1.3, 4: 1.05}  # of a panel in inches, by the number of columns
_NARROWEST_PANEL = 16  # with its labels, in units of the font's size
_LONE_PANEL = 0.75  # of the full width
_SAVING: dict[str, dict[str, Any]] = {
    "pdf": {"metadata": {"CreationDate": None}},
    "svg": {"metadata": {"Date": None}},
}


class Choices(NamedTuple):
    """What the caller of `plot` asked for."""

    variables: str | Iterable[str] | None = None
    ax: Any = None
    log: bool | None = None


class Canvas:
    """Hands out panels, of a new figure or from the user's own axes, and gathers their legend.

    `naming` describes the variables for a result that does not describe its own.
    """

    def __init__(self, figure: Any, choices: Choices, naming: Naming) -> None:
        self.figure, self.naming, self.log = figure, naming, choices.log
        self.variables = _names(choices.variables)
        self.given = _own_axes(choices.ax)
        self.axes: list[Any] = []
        self.columns, self._height = 1, _HEIGHTS[1]
        self._keys: list[Any] = []
        self._bar = self._heading = None

    def panels(self, count: int, height: float | None = None) -> list[Any]:
        """Axes for `count` panels, row by row, each `height` inches tall."""
        if self.given:
            if len(self.given) < count:
                raise InputError(
                    f"This figure has {count} panels, but ax= has {len(self.given)}. Give as many "
                    "axes as panels."
                )
            self.axes = self.given[:count]
            return self.axes
        wanted = 1 if count == 1 else 2 if count in (2, 4) else 3 if count <= 12 else 4
        fitting = int(72 * self.figure.get_figwidth() / (_NARROWEST_PANEL * setting("font.size")))
        self.columns = max(min(wanted, fitting + (count > 12)), 1)
        width = self.figure.get_figwidth()
        self._height = height or min(_HEIGHTS[self.columns], 0.55 * width / self.columns)
        if count == 1 and fitting > 2:
            self.figure.set_figwidth(_LONE_PANEL * width)
        grid = self.figure.add_gridspec(math.ceil(count / self.columns), self.columns)
        self.axes = [self.figure.add_subplot(grid[k]) for k in range(count)]
        for k, on in enumerate(self.axes):
            on.locator_params(nbins=5, steps=[1, 2, 2.5, 5, 10], min_n_ticks=3)
            on.locator_params(axis="x", nbins=4 if self.columns > 2 else 6)
            if count > 1:
                on.set_title(_letter(k))
        return self.axes

    def bars(self, labels: Sequence[str]) -> Any:
        """One panel for horizontal bars at 0, 1, …, with the first label on top."""
        lines = max(label.count("\n") + 1 for label in labels)
        [on] = self.panels(1, (1 + len(labels) * (0.6 + 1.1 * lines)) * setting("font.size") / 72)
        on.set_yticks(range(len(labels)), labels)
        on.set_ylim(len(labels) - 0.4, -0.6)
        return on

    def title(self, on: Any, words: str) -> None:
        """Plain text above a panel, after its letter."""
        if not words:
            return
        lettered = not self.given and len(self.axes) > 1
        letter = f"{_letter(self.axes.index(on))} " if lettered else ""
        room = 72 * self.figure.get_figwidth() / self.columns / setting("font.size")
        on.set_title(plain(letter + words, 60 if self.given else max(int(1.7 * room) - 9, 12)))

    def is_lowest(self, on: Any) -> bool:
        """Whether no panel of ours is below it."""
        return bool(self.given) or self.axes.index(on) + self.columns >= len(self.axes)

    def heading(self, words: str) -> None:
        """Plain text above a figure of ours."""
        if not self.given:
            self._heading = self.figure.suptitle(plain(words))

    def key(self, label: str, **style: Any) -> None:
        """A line in the legend that stands for several curves."""
        from matplotlib.lines import Line2D

        style.pop("markevery", None)
        self._keys.append(Line2D([], [], label=label, **style))

    def colour_bar(self, scale: Any, label: str) -> None:
        """One bar beside all the panels."""
        if self.given:
            self.axes[-1].figure.colorbar(scale, ax=self.axes[-1], label=label)
        else:
            self._bar = self.figure.add_axes((0.9, 0.1, 0.02, 0.8))
            self.figure.colorbar(scale, cax=self._bar, label=label)

    def finish(self) -> None:
        """Add the legend, which in a figure of ours is below the panels and so hides no curve."""
        from ._layout import arrange, legend_columns

        entries = {key.get_label(): key for key in self._keys}
        # The last panels come first, since they hold the states, which every result has.
        for on in reversed(self.axes):
            for handle, label in zip(*on.get_legend_handles_labels(), strict=True):
                entries.setdefault(label, handle)
        labels = sorted(entries, key=lambda label: not hasattr(entries[label], "get_xdata"))
        handles = [entries[label] for label in labels]
        if self.given:
            if labels:
                self.axes[-1].legend(handles, labels)
            return
        if labels:
            columns = legend_columns(labels, self.figure.get_figwidth())
            self.figure.legend(handles, labels, loc="lower center", ncols=columns)
        if self.axes:
            arrange(self.figure, self.axes, self._height, self._bar, self._heading)


Draw = Callable[[Canvas], None]


def distinct_symbols(naming: Naming, names: Sequence[str]) -> list[str]:
    """The symbols of the names, but `beta1` and `beta_1` must not look alike."""
    symbols = [naming.symbol(name) for name in names]
    uses = Counter(symbols)
    return [s if uses[s] == 1 else plain(name, 40) for s, name in zip(symbols, names, strict=True)]


def _letter(k: int) -> str:
    rounds, place = divmod(k, len(ascii_lowercase))
    return f"({ascii_lowercase[place] * (rounds + 1)})"


def _names(variables: Any) -> list[str] | None:
    if variables is None or isinstance(variables, str):
        return variables if variables is None else [variables]
    names = list(variables) if isinstance(variables, Iterable) else []
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f'variables must list names, as in ["I", "u"], not {variables!r:.60}.')
    return list(dict.fromkeys(names))


def _own_axes(ax: Any) -> list[Any]:
    from matplotlib.axes import Axes

    if ax is None:
        return []
    axes = list(np.ravel(np.array(ax, dtype=object)))
    if not axes or not all(isinstance(on, Axes) for on in axes):
        raise InputError(f"ax must be Matplotlib axes, or a list of them, not {ax!r:.60}.")
    return axes


def check_format(kind: str) -> str:
    """The name of a figure format, in lower case."""
    if (name := kind.lower().lstrip(".")) not in FORMATS:
        raise InputError(f"Figures are saved as {', '.join(FORMATS)}, not as {kind!r}.")
    return name


def drawn(
    draw: Draw,
    choices: Choices | None = None,
    naming: Naming | None = None,
    *,
    on_screen: bool = False,
) -> Any:
    """A finished figure. Only one for the screen involves pyplot, and so a display."""
    import matplotlib

    canvas = Canvas(None, choices or Choices(), naming or Naming())
    style: Any = {"text.parse_math": True} if canvas.given else journal_style()
    with matplotlib.rc_context(style), warnings.catch_warnings():
        _ignore_missing_letters()
        canvas.figure = canvas.given[0].figure.figure if canvas.given else _new_figure(on_screen)
        try:
            draw(canvas)
            canvas.finish()
        except BaseException:
            if on_screen and not canvas.given:
                matplotlib.pyplot.close(canvas.figure)
            raise
    return canvas.figure


def _new_figure(on_screen: bool) -> Any:
    if not on_screen:
        return _notebook_figure()(layout="none")
    from matplotlib import pyplot

    kind = _notebook_figure() if "inline" in pyplot.get_backend() else pyplot.Figure
    return pyplot.figure(FigureClass=kind, layout="none")


def _ignore_missing_letters() -> None:
    """A letter that no installed font has shows as a box, which says as much."""
    warnings.filterwarnings("ignore", "Glyph .* missing from")


def image(figure: Any, kind: str) -> bytes:
    """The content of a figure's file."""
    import matplotlib

    buffer = io.BytesIO()
    # Embedding Matplotlib's own mathematical fonts logs a complaint about their dates.
    logging.getLogger("fontTools.ttLib.tables._h_e_a_d").setLevel(logging.ERROR)
    with matplotlib.rc_context(journal_style()), warnings.catch_warnings():
        _ignore_missing_letters()
        if kind == "png":
            return png(figure)
        figure.savefig(buffer, format=kind, **_SAVING[kind])
    return buffer.getvalue()


@cache
def prepare_figures() -> None:
    """Load the libraries and fonts, so that forks need not each do it."""

    def draw(canvas: Canvas) -> None:
        canvas.panels(1, height=0.5)[0].set_ylabel(canvas.naming.symbol("x"))

    image(drawn(draw), "png")


def show_or_save(
    draw: Draw, path: FilePath | None, choices: Choices | None = None, naming: Naming | None = None
) -> Any:
    """What a result's `plot` does. A saved figure stays out of pyplot, so loops leak nothing."""
    if path is None:
        return drawn(draw, choices, naming=naming, on_screen=True)
    kind = check_format(as_path(path).suffix or str(path))
    figure = drawn(draw, choices, naming=naming)
    write_bytes(path, image(figure, kind))
    return figure


@cache
def _notebook_figure() -> Any:
    from matplotlib.figure import Figure

    class ShownOnce(Figure):
        """As a cell's value, a pyplot figure would appear twice and any other not at all."""

        def _ipython_display_(self) -> None:
            from IPython.display import Image, display
            from matplotlib import pyplot

            display(Image(image(self, "png"), width=round(110 * self.get_figwidth())))
            pyplot.close(self)

        def __reduce__(self) -> Any:
            return Figure, (), self.__getstate__()

    return ShownOnce
