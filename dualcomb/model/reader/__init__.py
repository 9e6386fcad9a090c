"""Models and expressions from text: plain, Unicode or LaTeX. The text is never run.

The steps, one to a file: `source` cleans the characters, `lexer` makes tokens, `statements` and
`outline` find and sort the equations, `differentials` and `roles` say what each name is, `grammar`
parses a side, `evaluator` and `values` build it within `limits`, and `scope` and `system` join
the sides into a model.
"""

from dualcomb.model.reader.entry import read_expression, read_model
from dualcomb.model.reader.source import read_file
from dualcomb.printing.names import canonical_name

__all__ = ["canonical_name", "read_expression", "read_file", "read_model"]
