import hashlib

from tests.brokers import ROOT
from tests.released.kept import BARE_BACKUP, COULOMB_STATE, MODEL, RELEASES


def test_what_was_kept_of_each_release_is_unchanged():
    """If this fails, restore the file and change the product: users cannot make theirs again either."""
    lines = (ROOT / "tests" / "released" / "SHA256SUMS").read_text().splitlines()
    pinned = {name: digest for digest, name in map(str.split, lines)}
    files = [path for folder in (*RELEASES, MODEL) for path in folder.rglob("*.*") if path.suffix != ".pyc"]
    files += [*COULOMB_STATE.values(), BARE_BACKUP]
    found = {path.relative_to(ROOT).as_posix(): hashlib.sha256(path.read_bytes()).hexdigest() for path in files}
    assert found == pinned
