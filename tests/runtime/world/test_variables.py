import os

import pytest

from tests.support import Net, hetgc, loader


@pytest.mark.parametrize("fails", [False, True])
def test_the_environment_has_its_own_class_again_after_a_fit(fails):
    class Asking(Net):
        def on_train_batch_end(self, *_):
            if fails:
                raise KeyError("the script's own")

    usual = type(os.environ)
    try:
        hetgc(devices=2, max_steps=2).fit(Asking(), loader(8))
    except KeyError:
        assert fails
    assert type(os.environ) is usual
    assert usual.__module__ == "os"
