"""Options of the methods that need another program."""

from gyral.settings.base import InputPath, Options


class ExtraOptions(Options):
    """Optional methods of other packages."""

    direct: bool = False
    """Also measure thickness by DiReCT, with `antspyx`. It takes about an hour at 1 mm."""
    antspyx_python: InputPath | None = None
    """The Python of an environment that has `antspyx`; unset, gyral's own."""
    deepbet: bool = False
    """Take the brain mask from the neural network of `deepbet`. It then defines TIV."""
    deepbet_python: InputPath | None = None
    """The Python of an environment that has `deepbet`; unset, gyral's own."""
