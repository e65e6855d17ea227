from estimators.filtering import compiled


def test_the_cache_follows_every_module_that_an_import_names(tmp_path):
    source = tmp_path / "loop.py"
    source.write_text(
        "from estimators.health import curves, life\nfrom estimators.signals import (\n    clock,\n    slots,\n)\n"
    )
    assert {path.stem for path in compiled._imports(source)} == {"curves", "life", "clock", "slots"}
