"""The package's exception and warning."""


class KbrError(ValueError):
    """Bad input. The message names the cause and, where there is one, the remedy."""


class KbrWarning(UserWarning):
    """Input that was usable only in part, such as a cut bag."""
