"""What import-linter cannot see of the layout."""

import pytest

from tests.brokers import ROOT

MOST_LOOSE_MODULES = 9
PACKAGES = sorted(path.parent.name for path in ROOT.glob("*/__init__.py"))


@pytest.mark.parametrize("package", PACKAGES)
def test_a_package_has_few_loose_modules(package):
    loose = sorted(path.stem for path in (ROOT / package).glob("*.py") if not path.stem.startswith("__"))
    assert len(loose) <= MOST_LOOSE_MODULES, f"group some of these into a folder that holds one idea: {loose}"


@pytest.mark.parametrize("package", PACKAGES)
def test_each_folder_of_tests_mirrors_one_of_the_package(package):
    folders = {path.parent.relative_to(ROOT / "tests") for path in (ROOT / "tests" / package).rglob("test_*.py")}
    assert [str(folder) for folder in folders if not (ROOT / folder).is_dir()] == []
