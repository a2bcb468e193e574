import numpy as np
import pytest

from dippi_llm.cells.spelling import match_classes


@pytest.mark.parametrize(
    ("labels", "classes", "answers", "positions"),
    [
        (["Good ", "BAD.", "so so", "other"], ["bad", "good", "so_so"], None, [1, 0, 2, None]),
        ([1.0, "2", np.int64(3), 2.5], [1, 2, 3], None, [0, 1, 2, None]),
        ([True, "No", np.False_], [0, 1], None, [1, 0, 0]),
        (["Fresh", "rotten"], [-1, 1], {"rotten": -1, "fresh": 1}, [1, 0]),
        (["1.10", "1.1", "1.100"], ["1.1", "1.10"], None, [1, 0, None]),
        (["US", "us", "Us"], ["us", "US"], None, [1, 0, None]),
    ],
)
def test_labels_find_their_classes(labels, classes, answers, positions):
    assert match_classes(labels, classes, answers) == positions
