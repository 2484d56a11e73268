import importlib.util
import sys
import tempfile

import pytest

SOURCE = "from cclqr_gym.core.jit import jit\n\n@jit()\ndef double(x):\n    return 2 * x\n"


@pytest.fixture
def compiled(tmp_path, monkeypatch):
    """A function that imports a compiled function afresh."""
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    (tmp_path / "kernel.py").write_text(SOURCE)

    def load():
        spec = importlib.util.spec_from_file_location("kernel", tmp_path / "kernel.py")
        monkeypatch.setitem(sys.modules, "kernel", module := importlib.util.module_from_spec(spec))
        spec.loader.exec_module(module)
        return module.double

    return load


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("content", [b"", b"nonsense"])
def test_a_damaged_cache_is_made_anew(compiled, tmp_path, suffix, content):
    compiled()(1)
    (path,) = tmp_path.glob(f"__pycache__/*.{suffix}")
    path.write_bytes(content)
    assert compiled()(2) == 4
    again = compiled()
    assert again(3) == 6 and again.stats.cache_hits


def test_no_folder_can_be_written(compiled, monkeypatch):
    def refuse(**options):
        raise PermissionError

    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)
    assert compiled()(2) == 4
