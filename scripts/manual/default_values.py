"""Makes signatures show a default's value, where the source has the name of a constant."""

import griffe


class DefaultValues(griffe.Extension):
    def on_function(self, *, func, **_):
        for parameter in func.parameters:
            if isinstance(parameter.default, griffe.ExprName | griffe.ExprAttribute):
                value = griffe.dynamic_import(f"{func.module.path}.{parameter.default}")
                parameter.default = repr(value)
