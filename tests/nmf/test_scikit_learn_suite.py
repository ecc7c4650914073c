"""scikit-learn's own NMF tests, run from its installed package with our two names swapped in."""

import inspect
import runpy
from pathlib import Path
from unittest import mock

import pytest
import sklearn.decomposition

import sknnqp

# Those tests were not written for warnings as errors.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

with mock.patch.multiple(
    sklearn.decomposition,
    NMF=sknnqp.NMF,
    non_negative_factorization=sknnqp.non_negative_factorization,
):
    _theirs = runpy.run_path(str(Path(sklearn.decomposition.__file__).parent / "tests/test_nmf.py"))


def _concerns_us(name, test):
    # Older releases test the deprecation of an argument `Xt`, which is gone from 1.9.
    if not name.startswith("test_") or "Xt_deprecation" in name:
        return False
    source = inspect.getsource(test)
    tests_ours = "NMF" in source.replace("MiniBatchNMF", "") or "non_negative_fact" in source
    return tests_ours and "._n_components" not in source


def _without_minibatch(mark):
    if mark.name != "parametrize":
        return mark
    cases = [case for case in mark.args[1] if "MiniBatchNMF" not in repr(case)]
    return pytest.mark.parametrize(mark.args[0], cases, **mark.kwargs).mark


for _name, _test in _theirs.items():
    if _concerns_us(_name, _test):
        _test.pytestmark = [_without_minibatch(mark) for mark in getattr(_test, "pytestmark", [])]
        globals()[_name] = _test


def test_the_names_were_swapped():
    assert _theirs["NMF"] is sknnqp.NMF
    assert _theirs["non_negative_factorization"] is sknnqp.non_negative_factorization
    assert sum(name.startswith("test_") for name in globals()) > 20
