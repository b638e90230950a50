"""What can go wrong: the user's input, a solver, or something that deserves a warning."""


class InputError(ValueError):
    """Bad input. The message names the cause and, where there is one, the cure."""


class SolverError(RuntimeError):
    """A solver found no answer that it can vouch for."""


class FitWarning(UserWarning):
    """A result that is usable, but should not be taken at face value."""
