"""The small part of MATLAB that case files use. It is parsed and evaluated, never executed."""

from bilevel.grid.io.matlab.statements import Script, evaluate

__all__ = ["Script", "evaluate"]
