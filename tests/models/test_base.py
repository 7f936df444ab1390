import numpy as np
import pytest

import tohm

#: For each method that users write: some arguments, and what a built-in model offers instead.
USERS_METHODS = {
    "loglike": (({}, {}, None), "llf"),
    "simulate": (({}, None), "simulate_null"),
    "simulate_alternative": (({}, {}, None), "null_tail"),
    "local_statistic": (({}, None), "scan"),
}


class MyBreak(tohm.BreakpointGLM):
    pass


@pytest.mark.parametrize("method", USERS_METHODS)
@pytest.mark.parametrize(
    "kind",
    [
        tohm.BreakpointGLM,
        tohm.BreakpointLogit,
        tohm.BumpHunt,
        tohm.DarkMatterMixture,
        tohm.NonNestedMixture,
        MyBreak,
    ],
)
def test_a_built_in_model_says_whom_a_users_method_is_for(kind, method):
    arguments, instead = USERS_METHODS[method]
    model = object.__new__(kind)  # the message depends on the class alone
    message = f"^{method} is meant for your own likelihood.* {kind.__name__} has .*{instead}"
    with pytest.raises(NotImplementedError, match=message):
        getattr(model, method)(*arguments)


@pytest.mark.parametrize("method", USERS_METHODS)
def test_a_users_model_is_told_what_to_define(method):
    class Mine(tohm.TOHMModel):
        pass

    arguments, _ = USERS_METHODS[method]
    with pytest.raises(NotImplementedError, match=rf"Mine .*define.* {method}\("):
        getattr(Mine(np.zeros(3)), method)(*arguments)
