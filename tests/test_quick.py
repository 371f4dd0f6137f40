"""quick.txt and slow.txt list tests for the Makefile. These keep them from going stale."""

from pathlib import Path

ROOT = Path(__file__).parents[1]
LISTED = (ROOT / "tests" / "quick.txt").read_text().split()
SLOW = (ROOT / "tests" / "slow.txt").read_text().split()


def test_every_listed_test_exists():
    def exists(entry):
        path, _, name = entry.partition("::")
        wanted = f"def {name}(" if name else "def test_"
        return (ROOT / path).is_file() and wanted in (ROOT / path).read_text("utf-8")

    assert [entry for entry in LISTED + SLOW if not exists(entry)] == []


def test_every_layer_of_the_package_has_a_listed_test():
    layers = {path.parent.name.lstrip("_") for path in ROOT.glob("dme_jax/*/__init__.py")}
    assert layers and layers <= {entry.split("/")[1] for entry in LISTED}


def test_the_shorter_run_keeps_every_quick_test():
    assert [x for x in SLOW if x in LISTED or x.partition("::")[0] in LISTED] == []
